import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import { type AttentionRows, expectAttention, rowsOf } from "../../support/kernels/attention-case.ts";
import { toleranceOf } from "../../support/kernels/attention-shapes.ts";
import { targets } from "../../support/kernels/devices.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { attend } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

async function mergeAll(device: Device, parts: AttentionRows[]): Promise<AttentionRows> {
  const [rows, heads] = [parts[0].logSumExp.length, parts[0].logSumExp[0].length];
  const [target, ...sources] = parts.map(({ output, logSumExp }) => ({
    output: Fenced.of(device, output, heads),
    logSumExp: Fenced.of(device, logSumExp, heads),
  }));
  for (const { output, logSumExp } of sources) {
    device.program.merge(rows, output.view, logSumExp.view, target.output.view, target.logSumExp.view);
  }
  await device.run();
  return { output: target.output.read(), logSumExp: target.logSumExp.read() };
}

describe.each(targets)("$name", ({ open }) => {
  test.each([
    { rows: 1, heads: 1, width: 1, size: 1 },
    { rows: 9, heads: 3, width: 19, size: 300 },
    { rows: 41, heads: 4, width: 131, size: 3 },
  ])(
    "three parts, some empty, merge into attention over all their entries: %j",
    async ({ rows, heads, width, size }) => {
      const random = new Random(width);
      const entry = () => ({ key: random.vector(1), value: random.vector(width) });
      const cases = times(rows, () => times(heads, () => times(3, () => times(random.pick([0, 1, 4]), entry))));
      const over = (first: number, end: number) => {
        const attendParts = (parts: ReturnType<typeof entry>[][]) => {
          const entries = parts.slice(first, end).flat();
          return attend(
            [1],
            entries.map(({ key }) => key),
            entries.map(({ value }) => value),
            size,
            width,
          );
        };
        return rowsOf(cases.map((row) => row.map(attendParts)));
      };
      const merged = await mergeAll(
        open(),
        times(3, (part) => over(part, part + 1)),
      );
      expectAttention(merged, over(0, 3), toleranceOf(true, size / 10));
    },
  );

  test("nothing and nothing is nothing, and a NaN on either side shows", async () => {
    const { output, logSumExp } = await mergeAll(open(), [
      { output: [[0, 1, 1]], logSumExp: [[-Infinity, Number.NaN, 0]] },
      { output: [[0, 1, 1]], logSumExp: [[-Infinity, 0, Number.NaN]] },
    ]);
    expect(output).toEqual([[0, Number.NaN, Number.NaN]]);
    expect(logSumExp).toEqual([[-Infinity, Number.NaN, Number.NaN]]);
  });
});
