import { describe, expect, test } from "vitest";
import type { Device, PoolType } from "../../../kernels/device.ts";
import { expectClose } from "../../support/closeness.ts";
import { expectAttention, rowsOf, StalePool } from "../../support/kernels/attention-case.ts";
import { vectorTargets } from "../../support/kernels/devices.ts";
import { directoryOf } from "../../support/kernels/directory.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { attend, storedIn } from "../../support/kernels/formulas.ts";
import { runInChunks, slotsFor } from "../../support/kernels/runs.ts";
import { retainedTokens } from "../../support/kernels/trained-formulas.ts";
import { Random, times } from "../../support/random.ts";

const SCALE = 0.7;
const EARLIER_READS = 100;

interface Rule {
  type: PoolType;
  window: number;
  sinks: number;
  capacity: number;
}

/** Each is by token. */
interface Head {
  entries: number[][];
  scores: number[];
  /** Then by query head. */
  queries: number[][][];
}

/** `sequences` list their cache heads. With `merged`, the results are over the window too. */
async function runRetained(device: Device, rule: Rule, sequences: Head[][], sizes: number[], merged = false) {
  const { type, window, sinks, capacity } = rule;
  const [[{ queries }]] = sequences;
  const [count, width, slots] = [sequences[0].length, queries[0][0].length, slotsFor(sequences)];
  const heads = count * queries[0].length;
  const stale = new StalePool(
    device,
    type,
    4,
    sequences.flatMap((own) => own.map(({ entries }) => entries)),
    2 * width,
  );
  const lists = sequences.map((own) => own.map(({ entries }) => stale.place(entries)));
  const cache = { pool: stale.pool, first: 0, count };
  // A pool of NaN, with two pages more than its lists need.
  const store = new StalePool(
    device,
    type,
    capacity,
    times(slots * count - 2, () => [[]]),
    2 * width,
  ).pool;
  const ranking = new Fenced(device, slots, 2 * capacity + 1, count);
  const lengths = sequences.map(([{ scores }]) => scores.length);

  const [output, logSumExp, reads] = await runInChunks(device, lengths, sizes, ({ rows, runs, chunks, batchOf }) => {
    const byToken = (viewHeads: number, valuesOf: (head: Head, token: number) => number[]) => {
      const values = sequences.map((own, at) =>
        times(lengths[at], (token) => own.flatMap((head) => valuesOf(head, token))),
      );
      return Fenced.of(device, batchOf(values), viewHeads);
    };
    const queries = byToken(heads, (head, token) => head.queries[token].flat()).view;
    const scores = byToken(count, (head, token) => [head.scores[token - window + 1] ?? Number.NaN]).view;
    const reads = byToken(count, () => [EARLIER_READS]);
    const directory = directoryOf(
      device,
      chunks.map(({ sequence, start, end }) => ({
        lists: lists[sequence].map(({ pages }) => ({ pages, length: end })),
        windows: times(end - start, () => window),
        gap: 1,
      })),
    );
    const [found, recent] = times(2, () => [width, 1].map((columns) => new Fenced(device, rows, columns, heads)));
    const viewsOf = ([output, logSumExp]: Fenced[]) => ({ output: output.view, logSumExp: logSumExp.view });
    const state = { store, ranking: ranking.view, reads: reads.view };
    device.program.attendRetained(rows, runs, directory, {
      cache,
      queries,
      scale: SCALE,
      scores,
      window,
      sinks,
      ...state,
      ...viewsOf(found),
    });
    if (merged) {
      const keys = [{ cache, queries, columns: { start: 0, count: width } }];
      const values = { cache, columns: { start: width, count: width } };
      device.program.attend(rows, directory, { keys, values, scale: SCALE, ...viewsOf(recent) });
      device.program.merge(rows, recent[0].view, recent[1].view, found[0].view, found[1].view);
    }
    return [...found, reads];
  });
  expect(ranking.read()[0].every(Number.isNaN), "the slot of no run is left alone").toBe(true);
  return { output: output.flat(), logSumExp: logSumExp.flat(), reads: reads.flat() };
}

describe.each(vectorTargets)("$name", ({ open }) => {
  test("with the window, queries read the tokens of a worked example", async () => {
    const scores = [0.1, 0.9, 0.2, 0.6, 0.7, 0.5, 0.55, 0.8, 0.3, 0.95];
    const zeros = scores.map(() => 0);
    // Every logit is 0, and a value names its token.
    const entries = scores.map((_, token) => [...zeros, ...zeros.map((_, column) => Number(column === token))]);
    const head = { entries, scores, queries: scores.map(() => [zeros]) };
    const { output } = await runRetained(
      open(),
      { type: "float32", window: 3, sinks: 1, capacity: 3 },
      [[head]],
      [4],
      true,
    );
    for (const read of [
      [0, 1, 3, 4, 5, 6],
      [0, 1, 4, 5, 6, 7],
      [0, 1, 4, 7, 8, 9],
    ]) {
      expectClose(
        output[read[5]],
        zeros.map((_, token) => (read.includes(token) ? 1 / 6 : 0)),
        1e-6,
      );
    }
  });

  test.each<Rule & { width: number; group: number; length: number }>([
    { type: "float32", window: 3, sinks: 2, capacity: 7, width: 7, group: 3, length: 40 },
    { type: "bfloat16", window: 1, sinks: 0, capacity: 67, width: 16, group: 1, length: 130 },
    { type: "int8", window: 5, sinks: 1, capacity: 4, width: 32, group: 2, length: 25 },
    { type: "int8", window: 2, sinks: 3, capacity: 3, width: 9, group: 9, length: 10 },
  ])("attendRetained with %j, and the same bits in any chunks and for a head alone", async (shape) => {
    const { type, window, sinks, capacity, width, group, length } = shape;
    const [device, random] = [open({ exact: false }), new Random(length)];
    const sequences = [length, 6].map((tokens) =>
      times(2, () => ({
        entries: random.rows(tokens, 2 * width),
        // A few levels, so that there are ties.
        scores: times(tokens, () => random.pick([Number.NaN, 0.5, 0.625, 0.625, 0.75, 0.75, 0.875, 1])),
        queries: times(tokens, () => random.rows(group, width)),
      })),
    );
    const expected = sequences.flatMap((heads) => {
      const held = heads.map(({ scores }) => retainedTokens(scores, window, sinks, capacity));
      const stored = heads.map(({ entries }) => entries.map((entry) => storedIn(type, entry)));
      return heads[0].scores.map((_, token) => ({
        reads: held.map((own) => EARLIER_READS + own[token].length),
        attended: heads.flatMap(({ queries }, head) => {
          const [keys, values] = [0, width].map((start) =>
            held[head][token].map((one) => stored[head][one].slice(start, start + width)),
          );
          return queries[token].map((query) => attend(query, keys, values, SCALE, width));
        }),
      }));
    });
    const whole = await runRetained(device, shape, sequences, [length]);
    expectAttention(whole, rowsOf(expected.map(({ attended }) => attended)), 5e-6);
    expect(whole.reads).toEqual(expected.map(({ reads }) => reads));
    expect(whole.reads[length - 1]).toEqual(times(2, () => EARLIER_READS + capacity));
    const alone = await runRetained(device, shape, [sequences[0].slice(1)], [1, 1, 3, 20]);
    expect(alone.output).toEqual(whole.output.slice(0, length).map((row) => row.slice(group * width)));
    expect(alone.logSumExp).toEqual(whole.logSumExp.slice(0, length).map((row) => row.slice(group)));
  });
});
