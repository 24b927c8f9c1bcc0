import type { Device } from "../../../kernels/device.ts";
import type { ColumnRange, PageDirectory } from "../../../kernels/program.ts";
import { Random, times } from "../random.ts";
import { Fenced, intsOf } from "./fenced.ts";
import { attend, toBfloat } from "./formulas.ts";

export const ALL_ENTRIES = 0x7fffffff;

export interface AttentionSequence {
  /** By cache head, then entry. The last entries belong to the rows of `queries`. */
  entries: number[][][];
  /** By row, then query head. */
  queries: number[][][];
  /** The most entries that each row sees. */
  windows: number[];
}

export interface AttentionCase {
  poolType: "float32" | "bfloat16";
  pageEntries: number;
  key: ColumnRange;
  value: ColumnRange;
  scale: number;
  sequences: AttentionSequence[];
}

interface DirectorySequence {
  lists: { pages: number[]; length: number }[];
  windows: number[];
}

/** Lays out the records of kernels/core/operations.h, independently of the worker's writer. */
export function directoryOf(device: Device, sequences: DirectorySequence[]): PageDirectory {
  const words = times(3 * sequences.length, () => 0);
  let firstRow = 0;
  for (const [index, { lists, windows }] of sequences.entries()) {
    const listRecords = lists.flatMap(({ pages, length }) => [words.push(...pages) - pages.length, length]);
    words.splice(3 * index, 3, firstRow, windows.length, words.length);
    words.push(...listRecords);
    firstRow += windows.length;
  }
  const rowsOffset = words.length;
  for (const { windows } of sequences) words.push(...windows.flatMap((seen, row) => [windows.length - 1 - row, seen]));
  return { words: intsOf(device, words), sequenceCount: sequences.length, rowsOffset };
}

/** One row for each query row of each sequence, with its heads in turn. */
export function expectedAttention({ poolType, key, value, scale, sequences }: AttentionCase): number[][] {
  const stored = poolType === "bfloat16" ? toBfloat : Math.fround;
  return sequences.flatMap(({ entries, queries, windows }) => {
    const columnsOf = ({ start, count }: ColumnRange) =>
      entries.map((list) => list.map((entry) => entry.slice(start, start + count).map(stored)));
    const [keys, values] = [columnsOf(key), columnsOf(value)];
    return queries.map((heads, row) =>
      heads.flatMap((query, head) => {
        const list = Math.floor((head * entries.length) / heads.length);
        const end = entries[list].length - (queries.length - 1 - row);
        const begin = Math.max(0, end - windows[row]);
        return attend(query, keys[list].slice(begin, end), values[list].slice(begin, end), scale, value.count);
      }),
    );
  });
}

/** Appends to shuffled pages of a pool full of NaN, the history first and then the step's rows, and attends. */
export async function runAttention(device: Device, attentionCase: AttentionCase): Promise<number[][]> {
  const { poolType, pageEntries, key, value, scale, sequences } = attentionCase;
  const width = sequences[0].entries[0][0].length;
  const cacheHeads = sequences[0].entries.length;
  const pagesFor = (list: unknown[]) => Math.ceil(list.length / pageEntries);
  const pageCount = sequences.flatMap(({ entries }) => entries).reduce((count, list) => count + pagesFor(list), 2);
  const pool = device.pagePool(poolType, pageCount, pageEntries, width);
  const allPages = times(pageCount, (page) => page);

  const appendToList = (pages: number[], entries: number[][]) => {
    const list = { pages, length: entries.length };
    const directory = directoryOf(device, [{ lists: [list], windows: entries.map(() => 1) }]);
    device.program.append(entries.length, Fenced.of(device, entries).view, directory, { pool, first: 0, count: 1 });
  };
  const stale = times(width, () => Number.NaN);
  appendToList(allPages, new Array(pageCount * pageEntries).fill(stale));

  const unused = new Random(pageCount).shuffled(allPages);
  // Another layer's list comes first, and must not be touched.
  const otherLayer = { pages: [-1], length: 1 };
  const placed = sequences.map(({ entries, windows }) => {
    const lists = entries.map((list) => {
      const pages = unused.splice(0, pagesFor(list));
      if (list.length > windows.length) appendToList(pages, list.slice(0, -windows.length));
      return { pages, length: list.length };
    });
    return { lists: [otherLayer, ...lists], windows };
  });

  const newEntries = sequences.flatMap(({ entries, windows }) =>
    windows.map((_, row) => entries.flatMap((list) => list[list.length - windows.length + row])),
  );
  const queryRows = sequences.flatMap(({ queries }) => queries.map((heads) => heads.flat()));
  const queryHeads = sequences[0].queries[0].length;
  const directory = directoryOf(device, placed);
  const cache = { pool, first: 1, count: cacheHeads };
  const queries = Fenced.of(device, queryRows, queryHeads).view;
  const output = new Fenced(device, queryRows.length, value.count, queryHeads);
  device.program.append(queryRows.length, Fenced.of(device, newEntries, cacheHeads).view, directory, cache);
  device.program.attend(queryRows.length, directory, { queries, output: output.view, cache, key, value, scale });
  await device.run();
  return output.read();
}
