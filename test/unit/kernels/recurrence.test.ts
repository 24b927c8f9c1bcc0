import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import { expectClose } from "../../support/closeness.ts";
import { vectorTargets } from "../../support/kernels/devices.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { dot } from "../../support/kernels/formulas.ts";
import { runInChunks, slotsFor } from "../../support/kernels/runs.ts";
import { type DeltaToken, deltaRule } from "../../support/kernels/trained-formulas.ts";
import { Random, times } from "../../support/random.ts";

const LENGTHS = [23, 1, 14];
const WHOLE = [99];
const UNEVEN = [1, 5, 1, 1, 9];

/** `tokens` are by sequence, position and head. The state starts as NaN. */
async function runDeltaRule(device: Device, tokens: DeltaToken[][][], rates: number[], sizes: number[]) {
  const [heads, { key, value }] = [rates.length, tokens[0][0][0]];
  const state = new Fenced(device, slotsFor(tokens), key.length * value.length, heads);
  const lengths = tokens.map(({ length }) => length);
  const [outputs] = await runInChunks(device, lengths, sizes, ({ rows, runs, batchOf }) => {
    const [queries, keys, values, decays, strengths] = (["query", "key", "value", "decay", "strength"] as const).map(
      (part) =>
        Fenced.of(device, batchOf(tokens.map((own) => own.map((row) => row.flatMap((head) => head[part])))), heads)
          .view,
    );
    const output = new Fenced(device, rows, value.length, heads);
    const inputs = { queries, keys, values, decays, strengths, rates: Fenced.of(device, [rates], heads).view };
    device.program.deltaRule(rows, runs, inputs, state.view, output.view);
    return [output];
  });
  expect(state.read()[0].every(Number.isNaN), "the slot of no run is left alone").toBe(true);
  return outputs;
}

describe.each(vectorTargets)("$name", ({ open }) => {
  test.each([
    { taps: 4, dilation: 1, heads: 1, width: 37 },
    { taps: 3, dilation: 2, heads: 3, width: 5 },
    { taps: 2, dilation: 11, heads: 2, width: 300 },
    { taps: 2, dilation: 400, heads: 1, width: 1 },
    { taps: 1, dilation: 3, heads: 2, width: 4 },
  ])("lookBack with %j, in a slot that another sequence has used", async ({ taps, dilation, heads, width }) => {
    const [device, random] = [open(), new Random(taps)];
    const history = new Fenced(device, slotsFor(LENGTHS), (taps - 1) * dilation * width, heads);
    const padding = random.vector(heads * width);
    const shape = { taps, dilation, padding: Fenced.of(device, [padding], heads).view };
    for (const sizes of [WHOLE, UNEVEN]) {
      const sources = LENGTHS.map((length) => random.rows(length, heads * width));
      const [found] = await runInChunks(device, LENGTHS, sizes, ({ rows, runs, batchOf }) => {
        const target = new Fenced(device, rows, taps * width, heads);
        const source = Fenced.of(device, batchOf(sources), heads);
        device.program.lookBack(rows, runs, source.view, shape, history.view, target.view);
        return [target];
      });
      const expected = sources.map((source) =>
        source.map((_, position) => {
          const tapped = times(taps, (tap) => source[position - (taps - 1 - tap) * dilation] ?? padding);
          return times(heads, (head) => tapped.flatMap((row) => row.slice(head * width, (head + 1) * width))).flat();
        }),
      );
      expectClose(found.flat(2), expected.flat(2), 0);
    }
    expect(history.read()[0].every(Number.isNaN), "the slot of no run is left alone").toBe(true);
  });

  test("deltaRule takes the state (2, 0) to (1.12, 0.16)", async () => {
    // Each head reads one column of the state. A softplus of 0 is ln 2.
    const queries = [
      [1, 0],
      [0, 1],
    ];
    const tokens = [
      { key: [1, 0], value: [2], decay: -100, strength: 100 },
      { key: [0.6, 0.8], value: [1], decay: 0, strength: 0 },
    ].map((token) => queries.map((query) => ({ ...token, query })));
    expectClose((await runDeltaRule(open(), [tokens], [1, 1], [1])).flat(2), [2, 0, 1.12, 0.16], 1e-6);
  });

  test.each([
    { keyWidth: 7, valueWidth: 13 },
    { keyWidth: 16, valueWidth: 64 },
    { keyWidth: 9, valueWidth: 51 },
  ])("deltaRule with %j, and the same bits in any chunks and for a head alone", async ({ keyWidth, valueWidth }) => {
    const [device, random, rates] = [open(), new Random(keyWidth), [0.5, 0.0078125]];
    const unit = (values: number[]) => values.map((value) => Math.fround(value / Math.sqrt(dot(values, values))));
    const token = (): DeltaToken => {
      const [query, key] = random.rows(2, keyWidth).map(unit);
      const [decay, strength] = random.vector(2, random.pick([3, 3, 3, 150]));
      return { query, key, value: random.vector(valueWidth), decay, strength };
    };
    const tokens = LENGTHS.map((length) => times(length, () => rates.map(token)));
    const expected = tokens.map((rows) => {
      const byHead = rates.map((rate, head) =>
        deltaRule(
          rows.map((row) => row[head]),
          rate,
        ),
      );
      return rows.map((_, position) => byHead.flatMap((outputs) => outputs[position]));
    });
    const whole = await runDeltaRule(device, tokens, rates, WHOLE);
    expectClose(whole.flat(2), expected.flat(2), 2e-6);
    expect(await runDeltaRule(device, tokens, rates, UNEVEN)).toEqual(whole);
    const [alone] = await runDeltaRule(device, [tokens[2].map((row) => row.slice(1))], rates.slice(1), [4]);
    expect(alone).toEqual(whole[2].map((row) => row.slice(valueWidth)));
  });
});
