import { describe, expect, test } from "vitest";
import { expectClose } from "../../support/closeness.ts";
import { expectAttention, rowsOf, StalePool } from "../../support/kernels/attention-case.ts";
import { toleranceOf } from "../../support/kernels/attention-shapes.ts";
import { targets } from "../../support/kernels/devices.ts";
import { ALL_ENTRIES, directoryOf } from "../../support/kernels/directory.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { attend, toBfloat } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

describe.each(targets)("$name", ({ open }) => {
  describe.each(["float32", "bfloat16"] as const)("readEntries from a %s pool", (poolType) => {
    const stored = poolType === "bfloat16" ? toBfloat : Math.fround;

    async function storeAndRead(lists: number[][][], pageEntries: number, first: number, count: number) {
      const device = open();
      const width = lists[0][0].length;
      const stale = new StalePool(device, poolType, pageEntries, lists, width);
      // Neither another layer's list nor the sequence's place in the batch matters.
      const placed = [{ pages: [-1], length: 1 }, ...lists.map((list) => stale.place(list))];
      const directory = directoryOf(device, [{ lists: placed, windows: [1], gap: 200 }]);
      const target = new Fenced(device, count, width, lists.length);
      device.program.readEntries(
        count,
        directory,
        { pool: stale.pool, first: 1, count: lists.length },
        first,
        target.view,
      );
      await device.run();
      return target.read();
    }

    test.each([
      { heads: 1, width: 1, pageEntries: 1, first: 0, count: 1 },
      { heads: 3, width: 19, pageEntries: 7, first: 5, count: 17 },
      { heads: 2, width: 131, pageEntries: 16, first: 30, count: 120 },
    ])("gives back what was appended: %j", async ({ heads, width, pageEntries, first, count }) => {
      const random = new Random(width);
      const lists = times(heads, (head) => random.rows(first + count + head, width));
      const expected = times(count, (row) => lists.flatMap((list) => list[first + row].map(stored)));
      expectClose((await storeAndRead(lists, pageEntries, first, count)).flat(), expected.flat(), 0);
    });

    test("entries are stored as the nearest value, ties to even", async () => {
      const entry = [1 + 2 ** -8, 1 + 3 * 2 ** -8, -1 - 2 ** -8 - 2 ** -20, 2 - 2 ** -10, 1e30, 0].map(Math.fround);
      expect(await storeAndRead([[entry]], 4, 0, 1)).toEqual([entry.map(stored)]);
    });
  });

  test.each([true, false])("attention reads what was written to pagedFloats (exact: %s)", async (exact) => {
    const device = open({ exact });
    const random = new Random(1);
    const [room, entries, rows, heads, width] = [50, 37, 20, 3, 12];
    const vectors = (count: number) => random.rows(count, width).map((row) => (exact ? row : row.map(toBfloat)));
    const [lists, queries] = [times(heads, () => vectors(entries)), times(rows, () => vectors(heads))];
    const { view, pool } = device.pagedFloats(room, heads, width);
    device.program.copy(room, device.constant(new Float32Array(width).fill(Number.NaN)).repeatHeads(heads), view);
    for (const [head, list] of lists.entries())
      device.program.copy(entries, Fenced.of(device, list).view, view.head(head));

    const pages = times(heads, (head) => ({ pages: [head], length: entries }));
    const directory = directoryOf(device, [{ lists: pages, windows: times(rows, () => ALL_ENTRIES) }]);
    const values = { cache: { pool, first: 0, count: heads }, columns: { start: 0, count: width } };
    const keys = [
      {
        ...values,
        queries: Fenced.of(
          device,
          queries.map((row) => row.flat()),
          heads,
        ).view,
      },
    ];
    const [output, logSumExp] = [width, 1].map((columns) => new Fenced(device, rows, columns, heads));
    device.program.attend(rows, directory, {
      keys,
      values,
      scale: Math.LN2,
      output: output.view,
      logSumExp: logSumExp.view,
    });
    await device.run();

    const expected = queries.map((row, at) =>
      row.map((query, head) => {
        const seen = lists[head].slice(0, entries - rows + at + 1);
        return attend(query, seen, seen, Math.LN2, width);
      }),
    );
    expectAttention({ output: output.read(), logSumExp: logSumExp.read() }, rowsOf(expected), toleranceOf(exact, 1));
  });
});
