import { expect } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { Runs } from "../../../kernels/program.ts";
import { times } from "../random.ts";
import { type Fenced, intsOf } from "./fenced.ts";

/** The positions from `start` to `end` of one sequence. */
export interface Chunk {
  sequence: number;
  start: number;
  end: number;
}

export interface Step {
  rows: number;
  runs: Runs;
  chunks: Chunk[];
  /** Lays out a value for each position as the batch. The row before each chunk belongs to no run, and holds NaN. */
  batchOf(bySequence: number[][][]): number[][];
}

/** Lays out the records of kernels/core/state_operations.h, after a malformed word. */
export const runsOf = (device: Device, records: number[][], slots: number): Runs => ({
  words: intsOf(device, [-1, ...records.flat()]),
  offset: 1,
  count: records.length,
  slots,
});

/** One more than the sequences, which take them from the last to the second. */
export const slotsFor = (sequences: readonly unknown[]) => sequences.length + 1;

/**
 * Takes sequences through steps, in chunks whose sizes go round `sizes`. `record` returns the views that a step writes, which
 * must keep NaN in the rows of no run. The result is by view, sequence and position.
 */
export async function runInChunks(
  device: Device,
  lengths: number[],
  sizes: number[],
  record: (step: Step) => Fenced[],
): Promise<number[][][][]> {
  const done = lengths.map(() => 0);
  const steps: { chunks: Chunk[]; outputs: Fenced[] }[] = [];
  while (lengths.some((length, sequence) => done[sequence] < length)) {
    const chunks = lengths.flatMap((length, sequence) => {
      const start = done[sequence];
      done[sequence] = Math.min(length, start + sizes[(steps.length + sequence) % sizes.length]);
      return start < length ? [{ sequence, start, end: done[sequence] }] : [];
    });
    let rows = 0;
    const records = chunks.map(({ sequence, start, end }) => {
      rows += 1 + end - start;
      return [rows - (end - start), end - start, start, lengths.length - sequence];
    });
    const batchOf = (bySequence: number[][][]) =>
      chunks.flatMap(({ sequence, start, end }) => [
        bySequence[sequence][0].map(() => Number.NaN),
        ...bySequence[sequence].slice(start, end),
      ]);
    steps.push({
      chunks,
      outputs: record({ rows, runs: runsOf(device, records, slotsFor(lengths)), chunks, batchOf }),
    });
  }
  await device.run();
  return times(steps[0].outputs.length, (view) => {
    const results = lengths.map((): number[][] => []);
    for (const { chunks, outputs } of steps) {
      const rows = outputs[view].read();
      for (const { sequence, start, end } of chunks) {
        const [unused, ...own] = rows.splice(0, 1 + end - start);
        expect(unused.every(Number.isNaN), "a row of no run is left alone").toBe(true);
        results[sequence].push(...own);
      }
    }
    return results;
  });
}
