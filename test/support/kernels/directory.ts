import type { Device } from "../../../kernels/device.ts";
import type { PageDirectory } from "../../../kernels/program.ts";
import { flatten } from "../flatten.ts";
import { times } from "../random.ts";
import { intsOf } from "./fenced.ts";

export const ALL_ENTRIES = 0x7fffffff;

export interface SequenceRows {
  /** The most entries that each row sees. */
  windows: number[];
  /** Rows whose tokens another rank keeps. */
  unstored?: number[];
  /** Rows of the batch just before the sequence, which the directory leaves out. */
  gap?: number;
}

export interface PageList {
  pages: number[];
  length: number;
  /** How many of the first entries have a bias. */
  biased?: number;
  /** How many came before the first. */
  released?: number;
}

/** How many entries the rows from `firstRow` on add to each list. */
export const storedFrom = ({ windows, unstored = [] }: SequenceRows, firstRow: number) =>
  windows.length - firstRow - unstored.filter((row) => row >= firstRow && row < windows.length).length;

/** Lays out the records of kernels/core/operations.h, independently of the worker's writer. */
export function directoryOf(device: Device, sequences: (SequenceRows & { lists: PageList[] })[]): PageDirectory {
  // A malformed word comes first, and fills the records of rows that are left out.
  const words = [-1];
  const sequenceRecords: number[] = [];
  const rowRecords: number[][] = [];
  for (const sequence of sequences) {
    const { lists, windows, unstored = [], gap = 0 } = sequence;
    const listRecords = lists.flatMap(({ pages, length, biased = 0, released = 0 }) => [
      words.push(...pages) - pages.length,
      length,
      biased,
      released,
    ]);
    rowRecords.push(...times(gap, () => [-1, -1, -1]));
    sequenceRecords.push(rowRecords.length, windows.length, words.length);
    words.push(...listRecords);
    for (const [row, window] of windows.entries()) {
      rowRecords.push([storedFrom(sequence, row + 1), window, Number(!unstored.includes(row))]);
    }
  }
  return {
    words: intsOf(device, [...words, ...sequenceRecords, ...flatten(rowRecords)]),
    sequencesOffset: words.length,
    sequenceCount: sequences.length,
    rowsOffset: words.length + sequenceRecords.length,
  };
}
