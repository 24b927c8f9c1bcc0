import type { Device, PagePool, PoolType } from "../../../kernels/device.ts";
import type { ColumnRange } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import { expectClose } from "../closeness.ts";
import { flatten } from "../flatten.ts";
import { Random, times } from "../random.ts";
import { directoryOf, type PageList, type SequenceRows, storedFrom } from "./directory.ts";
import { Fenced } from "./fenced.ts";
import { type Attended, attend, storedIn, sum } from "./formulas.ts";

export interface AttentionSequence extends SequenceRows {
  /** By pool, list and entry. The last entries belong to the stored rows of `queries`. */
  entries: number[][][][];
  /** By row, then query head. Each has the columns of all the key parts in turn. */
  queries: number[][][];
  /** By list of the first pool, for its first entries. */
  biases?: number[][];
  /** How many entries came before the first. */
  released?: number;
}

export interface AttentionCase {
  poolType: PoolType;
  /** By pool. */
  pageEntries: number[];
  keys: (ColumnRange & { pool: number })[];
  /** In the first pool. */
  value: ColumnRange;
  scale: number;
  sequences: AttentionSequence[];
}

/** One row for each row of the batch, with its heads in turn. */
export interface AttentionRows {
  output: number[][];
  logSumExp: number[][];
}

/** What the results hold beforehand in the rows that the directory leaves out. */
const UNTOUCHED = 7;

const filled = (width: number, value: number) => times(width, () => value);

export const rowsOf = (attended: Attended[][]): AttentionRows => ({
  output: attended.map((heads) => flatten(heads.map(({ output }) => output))),
  logSumExp: attended.map((heads) => heads.map(({ logSumExp }) => logSumExp)),
});

export function expectedAttention({ poolType, keys, value, scale, sequences }: AttentionCase): AttentionRows {
  const columnsOf = (entry: number[], { start, count }: ColumnRange) =>
    storedIn(poolType, entry).slice(start, start + count);
  const attended = sequences.flatMap((sequence) => {
    const { entries, queries, windows, gap = 0 } = sequence;
    const cacheHeads = entries[0].map((list, head) => {
      const listIn = (pool: number) => entries[pool][Math.floor((head * entries[pool].length) / entries[0].length)];
      return {
        keys: list.map((_, entry) => flatten(keys.map((part) => columnsOf(listIn(part.pool)[entry], part)))),
        values: list.map((entry) => columnsOf(entry, value)),
        biases: sequence.biases?.[head] ?? [],
      };
    });
    const leftOut = queries[0].map(() => ({ output: filled(value.count, UNTOUCHED), logSumExp: UNTOUCHED }));
    const own = queries.map((heads, row) =>
      heads.map((query, head) => {
        const { keys, values, biases } = cacheHeads[Math.floor((head * cacheHeads.length) / heads.length)];
        const end = keys.length - storedFrom(sequence, row + 1);
        const begin = Math.max(0, end - windows[row]);
        return attend(query, keys.slice(begin, end), values.slice(begin, end), scale, value.count, biases.slice(begin));
      }),
    );
    return [...times(gap, () => leftOut), ...own];
  });
  return rowsOf(attended);
}

/** A log-sum-exp of minus infinity, for no entries, must be just that. */
export function expectAttention(actual: AttentionRows, expected: AttentionRows, tolerance: number, label = ""): void {
  const finite = ({ logSumExp }: AttentionRows) =>
    logSumExp.flat().map((value) => (value === -Infinity ? -1e9 : value));
  expectClose(flatten(actual.output), flatten(expected.output), tolerance, `${label} output`);
  expectClose(finite(actual), finite(expected), tolerance, `${label} log-sum-exp`);
}

/** A pool full of NaN, whose pages go out in a shuffled order. */
export class StalePool {
  readonly pool: PagePool;
  private readonly unused: number[];
  private readonly pageCount: number;

  /** It has room for `lists`. */
  constructor(
    private readonly device: Device,
    type: PoolType,
    pageEntries: number,
    lists: number[][][],
    width: number,
  ) {
    const pages = times(2 + sum(lists.map(({ length }) => Math.ceil(length / pageEntries))), (page) => page);
    this.pool = device.pagePool(type, pages.length, pageEntries, width);
    this.pageCount = pages.length;
    this.unused = new Random(pages.length).shuffled(pages);
    this.append(pages, new Array(pages.length * pageEntries).fill(filled(width, Number.NaN)));
  }

  /** Takes pages for the entries, and stores all but the `newest`. */
  place(entries: number[][], newest = 0): PageList {
    const pages = this.unused.splice(0, Math.ceil(entries.length / this.pool.pageEntries));
    if (entries.length > newest) this.append(pages, entries.slice(0, entries.length - newest));
    return { pages, length: entries.length };
  }

  /** NaN but for the biases of each list's first entries. */
  biasPool(lists: { pages: number[]; biases: number[] }[]): PagePool {
    const { pageEntries } = this.pool;
    const slots = new Float32Array(this.pageCount * pageEntries).fill(Number.NaN);
    for (const { pages, biases } of lists) {
      for (const [entry, bias] of biases.entries())
        slots[pages[Math.floor(entry / pageEntries)] * pageEntries + (entry % pageEntries)] = bias;
    }
    const pool = this.device.pagePool("float32", this.pageCount, pageEntries, 1);
    this.device.write(new View(pool.buffer, 0, 1, 1), slots);
    return pool;
  }

  private append(pages: number[], entries: number[][]): void {
    const { device, pool } = this;
    const directory = directoryOf(device, [
      { lists: [{ pages, length: entries.length }], windows: entries.map(() => 1) },
    ]);
    device.program.append(entries.length, Fenced.of(device, entries).view, directory, { pool, first: 0, count: 1 });
  }
}

/** Appends the history and then the step's rows, and attends with and without a log-sum-exp. */
export async function runAttention(device: Device, attentionCase: AttentionCase): Promise<AttentionRows> {
  const { poolType, pageEntries, keys, value, scale, sequences } = attentionCase;
  /** Rows that `rowOf` has nothing for are NaN. */
  const batchOf = (
    heads: number,
    width: number,
    rowOf: (of: AttentionSequence, row: number) => number[] | undefined,
  ) => {
    const rows = sequences.flatMap((sequence) => [
      ...times(sequence.gap ?? 0, () => filled(heads * width, UNTOUCHED)),
      ...sequence.windows.map((_, row) => rowOf(sequence, row) ?? filled(heads * width, Number.NaN)),
    ]);
    return Fenced.of(device, rows, heads);
  };
  const rows = sum(sequences.map(({ windows, gap = 0 }) => gap + windows.length));

  const pools = pageEntries.map((size, pool) => {
    const lists = sequences.flatMap(({ entries }) => entries[pool]);
    return new StalePool(device, poolType, size, lists, flatten(lists)[0].length);
  });
  // Another layer's list comes first, and must not be touched.
  const otherLayer = { pages: [-1], length: 1 };
  const placed = sequences.map((sequence) => {
    const lists = pools.flatMap((pool, at) =>
      sequence.entries[at].map((list, head) => ({
        ...pool.place(list, storedFrom(sequence, 0)),
        biased: at ? 0 : sequence.biases?.[head].length,
        released: sequence.released,
      })),
    );
    return { ...sequence, lists: [otherLayer, ...lists] };
  });
  const directory = directoryOf(device, placed);
  const biased = placed.flatMap(({ lists, biases = [] }) =>
    biases.map((own, head) => ({ ...lists[1 + head], biases: own })),
  );
  const bias = biased.length ? pools[0].biasPool(biased) : undefined;
  const counts = sequences[0].entries.map(({ length }) => length);
  const caches = pools.map(({ pool }, at) => ({ pool, first: 1 + sum(counts.slice(0, at)), count: counts[at] }));
  for (const [at, cache] of caches.entries()) {
    const entries = batchOf(cache.count, cache.pool.width, (sequence, row) =>
      sequence.unstored?.includes(row)
        ? undefined
        : flatten(sequence.entries[at].map((list) => list[list.length - storedFrom(sequence, row)])),
    );
    device.program.append(rows, entries.view, directory, cache);
  }

  const heads = sequences[0].queries[0].length;
  const parts = keys.map((columns, part) => {
    const start = sum(keys.slice(0, part).map(({ count }) => count));
    const queries = batchOf(heads, columns.count, ({ queries }, row) =>
      flatten(queries[row].map((query) => query.slice(start, start + columns.count))),
    );
    return { cache: caches[columns.pool], columns, queries: queries.view };
  });
  const [output, plain, logSumExp] = [value.count, value.count, 1].map((width) =>
    batchOf(heads, width, () => undefined),
  );
  const attention = { keys: parts, values: { cache: caches[0], columns: value }, scale, bias };
  device.program.attend(rows, directory, { ...attention, output: output.view, logSumExp: logSumExp.view });
  device.program.attend(rows, directory, { ...attention, output: plain.view });
  await device.run();
  const result = { output: output.read(), logSumExp: logSumExp.read() };
  const withLogSumExp = flatten(result.output);
  if (!flatten(plain.read()).every((value, at) => Object.is(value, withLogSumExp[at]))) {
    throw new Error("asking for the log-sum-exp changes the output");
  }
  return result;
}
