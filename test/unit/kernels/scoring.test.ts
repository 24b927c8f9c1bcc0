import { describe, expect, test } from "vitest";
import { View } from "../../../kernels/view.ts";
import { expectClose } from "../../support/closeness.ts";
import { StalePool } from "../../support/kernels/attention-case.ts";
import { targets } from "../../support/kernels/devices.ts";
import { ALL_ENTRIES, directoryOf } from "../../support/kernels/directory.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { dot, largest, POOL_TYPES, softmax, storedIn, sum } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

const finite = (rows: number[][]) => rows.flat().map((value) => (value === -Infinity ? -1e9 : value));

const SCALE = 0.375;

/** `lengths` are by head. A part is its count of lists, then its first column and count of columns. */
const LOGITS = [
  { rows: 1, width: 1, lengths: [1], parts: [[1, 0, 1]] },
  { rows: 7, width: 150, lengths: [200, 200, 131, 131, 0, 0], parts: [[3, 0, 64]] },
  { rows: 70, width: 131, lengths: [130], parts: [[1, 3, 37]], window: 9 },
  // Few rows, which read their keys in place.
  { rows: 1, width: 610, lengths: [601, 601, 601, 17, 17, 17], parts: [[2, 32, 64]] },
  { rows: 7, width: 50, lengths: [53], parts: [[1, 0, 32]], window: 20 },
  {
    rows: 2,
    width: 40,
    lengths: [37, 37],
    parts: [
      [2, 0, 32],
      [1, 32, 32],
    ],
  },
  { rows: 3, width: 66, lengths: [70, 70, 9], parts: [[2, 40, 5]] },
  {
    rows: 5,
    width: 90,
    lengths: [85, 85, 30, 30],
    parts: [
      [4, 1, 19],
      [2, 32, 33],
    ],
  },
];

describe.each(POOL_TYPES)("logits from a %s pool", (poolType) => {
  test.each(LOGITS)("%j", async ({ rows, width, lengths, parts, window = ALL_ENTRIES }) => {
    const random = new Random(width);
    const heads = lengths.length;
    const keys = parts.map(([count, start, columns]) => ({
      lists: times(count, (list) => random.rows(lengths[Math.ceil((list * heads) / count)], start + columns + 2)),
      queries: times(rows, () => random.rows(heads, columns)),
      columns: { start, count: columns },
    }));
    const logitOf = (row: number, head: number, entry: number) => {
      const end = lengths[head] - (rows - 1 - row);
      if (entry >= end || entry < end - window) return -Infinity;
      const products = keys.map(({ lists, queries, columns }) => {
        const stored = storedIn(poolType, lists[Math.floor((head * lists.length) / heads)][entry]);
        return dot(queries[row][head], stored.slice(columns.start));
      });
      return SCALE * sum(products);
    };
    const expected = times(rows, (row) =>
      times(heads * width, (at) => logitOf(row, Math.floor(at / width), at % width)),
    );

    const bitsByForm = new Map<string, number[]>();
    for (const { name, open } of targets) {
      // Even outside the exact mode, nothing is rounded.
      const device = open({ exact: false });
      const pools = keys.map(
        ({ lists }, part) => new StalePool(device, poolType, 16 - 11 * part, lists, lists[0][0].length),
      );
      const lists = keys.flatMap(({ lists }, part) => lists.map((list) => pools[part].place(list)));
      const directory = directoryOf(device, [{ lists, windows: times(rows, () => window) }]);
      const keyParts = keys.map(({ lists, queries, columns }, part) => ({
        cache: { pool: pools[part].pool, first: part * parts[0][0], count: lists.length },
        queries: Fenced.of(
          device,
          queries.map((row) => row.flat()),
          heads,
        ).view,
        columns,
      }));
      const target = new Fenced(device, rows, width, heads);
      device.program.logits(rows, directory, { keys: keyParts, scale: SCALE }, target.view);
      await device.run();
      const actual = finite(target.read());
      expectClose(actual, finite(expected), 3e-6, name);
      const [form] = name.split(" ");
      expectClose(actual, bitsByForm.get(form) ?? actual, 0, `${name} against one thread`);
      bitsByForm.set(form, actual);
    }
  });
});

describe.each(targets)("$name", ({ open }) => {
  test.each([1, 16, 77, 1100])("softmax over %d columns, with and without counts", async (width) => {
    const device = open();
    const random = new Random(width);
    const masked = () => random.vector(width, 9).map((logit, at) => (at % 3 === 1 ? -Infinity : logit - 200));
    const rows = times(3, () => [random.vector(width, 4), masked().map(Math.fround), times(width, () => -Infinity)]);
    const [plain, counted] = times(2, () =>
      Fenced.of(
        device,
        rows.map((row) => row.flat()),
        3,
      ),
    );
    const counts = new Fenced(device, 3, 1, 3);
    device.program.softmax(3, plain.view);
    device.program.softmax(3, counted.view, { ratio: 0.01, counts: counts.view });
    await device.run();
    const expected = rows.flatMap(([open, partly]) => [...softmax(open), ...softmax(partly), ...times(width, () => 0)]);
    for (const values of [plain, counted])
      expectClose(
        values.read().flat(),
        expected,
        expected.map((value) => 3e-6 * value),
      );
    const peaksOf = (logits: number[], least = largest(logits) + Math.log(0.01)) =>
      logits.filter((logit) => logit >= least).length;
    expect(counts.read()).toEqual(rows.map(([open, partly]) => [peaksOf(open), peaksOf(partly), 0]));
  });

  test.each([
    [1, 2],
    [0, 3],
  ])("a ratio of %d counts %d peaks, and a NaN spoils its own row alone", async (ratio, count) => {
    const device = open();
    const values = Fenced.of(device, [
      [3, -Infinity, 3, -500],
      [-Infinity, Number.NaN, -Infinity, -Infinity],
    ]);
    const counts = new Fenced(device, 2, 1);
    device.program.softmax(2, values.view, { ratio, counts: counts.view });
    await device.run();
    expect(values.read()).toEqual([[0.5, 0, 0.5, 0], times(4, () => Number.NaN)]);
    expect(counts.read()[0]).toEqual([count]);
  });

  test.each([1, 37, 1100])("sumRows adds %d columns in order, over rows or over heads", async (width) => {
    const device = open();
    const random = new Random(width);
    const [rows, heads] = [5, 3];
    const values = times(rows, () => random.rows(heads, width));
    const source = Fenced.of(
      device,
      values.map((row) => row.flat()),
      heads,
    ).view;
    const swapped = new View(source.buffer, source.offset, source.headStride, width, rows, source.rowStride);
    const [byHead, byRow] = [heads, rows].map((count) => Fenced.of(device, [times(count * width, () => 7)], count));
    device.program.sumRows(rows, source, byHead.view);
    device.program.sumRows(heads, swapped, byRow.view);
    await device.run();
    const total = (terms: number[][]) =>
      times(width, (at) => terms.reduce((sum, term) => Math.fround(sum + term[at]), 7));
    expectClose(byHead.read()[0], times(heads, (head) => total(values.map((row) => row[head]))).flat(), 0);
    expectClose(byRow.read()[0], values.flatMap(total), 0);
  });
});
