import { describe, expect, test } from "vitest";
import { expectClose } from "../../support/closeness.ts";
import { expectAttention, rowsOf, StalePool } from "../../support/kernels/attention-case.ts";
import { toleranceOf } from "../../support/kernels/attention-shapes.ts";
import { targets } from "../../support/kernels/devices.ts";
import { ALL_ENTRIES, directoryOf } from "../../support/kernels/directory.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { attend, POOL_TYPES, storedIn, toBfloat } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

describe.each(targets)("$name", ({ open }) => {
  describe.each(POOL_TYPES)("a %s pool", (poolType) => {
    const stored = (entry: number[]) => storedIn(poolType, entry);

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
      const expected = times(count, (row) => lists.flatMap((list) => stored(list[first + row])));
      expectClose((await storeAndRead(lists, pageEntries, first, count)).flat(), expected.flat(), 0);
    });

    test("entries are stored as the nearest value, ties to even", async () => {
      const entry = [1 + 2 ** -8, 1 + 3 * 2 ** -8, -1 - 2 ** -8 - 2 ** -20, 2 - 2 ** -10, 1e30, 0].map(Math.fround);
      expect(await storeAndRead([[entry]], 4, 0, 1)).toEqual([stored(entry)]);
    });

    test.each([1, 45, 128])("entries of %d columns move between slots with no loss", async (width) => {
      const device = open();
      const random = new Random(width);
      const [rows, pageEntries] = [70, 7];
      const entries = times(rows, () => random.vector(width, 2 ** random.integer(-60, 60)));
      const [from, to] = times(2, () => device.pagePool(poolType, rows / pageEntries, pageEntries, width));
      const order = random.shuffled(times(rows, (row) => row));
      const slots = intsOf(device, [-1, ...order]);
      const [moved, listed] = times(2, () => new Fenced(device, rows, width));
      device.program.writeSlots(rows, Fenced.of(device, entries).view, slots, 1, from);
      device.program.readSlots(rows, from, slots, 1, moved.view);
      device.program.writeSlots(rows, moved.view, slots, 1, to);
      const pages = times(rows / pageEntries, (page) => page);
      const directory = directoryOf(device, [{ lists: [{ pages, length: rows }], windows: [1] }]);
      device.program.readEntries(rows, directory, { pool: to, first: 0, count: 1 }, 0, listed.view);
      await device.run();
      const bySlot = listed.read();
      for (const actual of [moved.read(), order.map((slot) => bySlot[slot])])
        expectClose(actual.flat(), entries.flatMap(stored), 0);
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
