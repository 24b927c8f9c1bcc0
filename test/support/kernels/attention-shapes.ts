import type { PoolType } from "../../../kernels/device.ts";
import { type Random, times } from "../random.ts";
import type { AttentionCase } from "./attention-case.ts";
import { ALL_ENTRIES } from "./directory.ts";
import { sum, toBfloat } from "./formulas.ts";

export interface Mode {
  exact: boolean;
  poolType: PoolType;
}

/** Exact mode never has a bfloat16 pool. */
export const MODES: Mode[] = [
  { exact: true, poolType: "float32" },
  { exact: false, poolType: "float32" },
  { exact: false, poolType: "bfloat16" },
];

type Columns = [start: number, count: number];

export interface Shape {
  pageEntries: number;
  cacheHeads: number;
  group: number;
  /** The parts of a key that lie in the same entry as the value. */
  keys: Columns[];
  /** A last part, in a pool of its own. */
  sharedKey?: { lists: number; pageEntries: number; columns: Columns };
  value: Columns;
  /** For each sequence, its new rows and the most earlier entries in any of its heads. */
  sequences: [rows: number, history: number, gap?: number][];
  window: (random: Random) => number;
  isStored: (row: number) => boolean;
  logitSize: number;
}

export const PLAIN: Shape = {
  pageEntries: 16,
  cacheHeads: 2,
  group: 3,
  keys: [[0, 64]],
  value: [64, 64],
  sequences: [
    [1, 70],
    [21, 50],
  ],
  window: () => ALL_ENTRIES,
  isStored: () => true,
  logitSize: 2,
};

export function randomShape(random: Random): Shape {
  const columns = (): Columns => [random.pick([0, 0, 1, 7]), random.integer(1, 70)];
  const key = columns();
  const longest = random.pick([1, 40, ALL_ENTRIES, ALL_ENTRIES]);
  const [pageEntries, otherPageEntries] = times(2, () => random.pick([1, 2, 3, 7, 16, 33, 64]));
  const cacheHeads = random.integer(1, 3);
  const storedEvery = random.pick([1, 1, 2, 3]);
  const sharedKey = { lists: random.pick([1, cacheHeads]), pageEntries: otherPageEntries, columns: columns() };
  return {
    pageEntries,
    cacheHeads,
    group: random.integer(1, 5),
    ...random.pick([{ keys: [key] }, { keys: [key, columns()] }, { keys: [key], sharedKey }]),
    value: [random.pick([key[0], key[0] + key[1], random.integer(0, 20)]), random.integer(1, 70)],
    sequences: times(random.integer(1, 3), () => [
      random.pick([1, 1, 2, 5, 19]),
      random.pick([0, 20, 130, 400]),
      random.pick([0, 0, 3]),
    ]),
    window: () => random.integer(1, longest),
    isStored: (row) => row % storedEvery === 0,
    logitSize: random.pick([1, 4, 30]),
  };
}

/**
 * In default mode the queries, the entries and the scale (in base 2) lose nothing in bfloat16, so that only the softmax
 * weights can be rounded and the tolerance can be tight.
 */
export function caseOf(random: Random, { exact, poolType }: Mode, shape: Shape): AttentionCase {
  const { sharedKey, cacheHeads } = shape;
  const rangeOf = ([start, count]: Columns, pool = 0) => ({ start, count, pool });
  const keys = [...shape.keys.map((key) => rangeOf(key)), ...(sharedKey ? [rangeOf(sharedKey.columns, 1)] : [])];
  const keyWidth = sum(keys.map(({ count }) => count));
  const width = Math.max(...[...shape.keys, shape.value].map(sum)) + random.integer(0, 1);
  const scale = Math.fround(Math.LN2 * 2 ** Math.round(Math.log2((4 * shape.logitSize) / Math.sqrt(keyWidth))));
  const vectors = (count: number, width: number) =>
    random.rows(count, width).map((row) => (exact ? row : row.map(toBfloat)));

  const sequences = shape.sequences.map(([rows, history, gap]) => {
    const unstored = times(rows, (row) => row).filter((row) => !shape.isStored(row));
    // Heads that share a key list have its length.
    const listCount = sharedKey?.lists ?? cacheHeads;
    const lengths = times(listCount, (list) => rows - unstored.length + (list ? random.integer(0, history) : history));
    const entries = [times(cacheHeads, (head) => vectors(lengths[Math.floor((head * listCount) / cacheHeads)], width))];
    if (sharedKey) entries.push(lengths.map((length) => vectors(length, sum(sharedKey.columns))));
    const queries = times(rows, () => vectors(cacheHeads * shape.group, keyWidth));
    return { entries, queries, windows: times(rows, () => shape.window(random)), unstored, gap };
  });
  const pageEntries = sharedKey ? [shape.pageEntries, sharedKey.pageEntries] : [shape.pageEntries];
  return { poolType, pageEntries, keys, value: rangeOf(shape.value), scale, sequences };
}

/** For values of at most 1. */
export const toleranceOf = (exact: boolean, logitSize: number) => 3e-6 * (1 + logitSize) + (exact ? 0 : 2 ** -8);
