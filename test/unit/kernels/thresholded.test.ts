import { describe, expect, test } from "vitest";
import type { Device, PoolType } from "../../../kernels/device.ts";
import { expectClose } from "../../support/closeness.ts";
import { StalePool } from "../../support/kernels/attention-case.ts";
import { vectorTargets } from "../../support/kernels/devices.ts";
import { ALL_ENTRIES, directoryOf } from "../../support/kernels/directory.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { dot, storedIn } from "../../support/kernels/formulas.ts";
import { type ThresholdRule, thresholdedWeights } from "../../support/kernels/trained-formulas.ts";
import { Random, times } from "../../support/random.ts";

const EARLIER_SKIPS = 100;
const RULE: ThresholdRule = { views: 2, power: 2, beta: 1, kappa: 1, inhibition: 0.5 };

interface Sequence {
  /** By cache head. The last belong to the rows. */
  entries: number[][][];
  /** By row and query head. */
  queries: number[][][];
  window: number;
  /** How many entries came before the first. */
  released: number;
}

const unit = (values: number[]) => values.map((value) => Math.fround(value / Math.sqrt(dot(values, values))));
const positionOf = ({ entries, queries, released }: Sequence, row: number) =>
  released + entries[0].length - queries.length + row;

/** The batch's first row belongs to no sequence, and is left out of the result. */
async function runThresholded(device: Device, type: PoolType, rule: ThresholdRule, sequences: Sequence[]) {
  const [{ entries, queries }] = sequences;
  const [count, heads, width] = [entries.length, queries[0].length, queries[0][0].length / rule.views];
  const stale = new StalePool(
    device,
    type,
    7,
    sequences.flatMap((own) => own.entries),
    (rule.views + 1) * width,
  );
  const directory = directoryOf(
    device,
    sequences.map(({ entries, queries, window, released }, at) => ({
      lists: entries.map((list) => ({ ...stale.place(list), released })),
      windows: queries.map(() => window),
      gap: Number(at === 0),
    })),
  );
  const batch = [queries[0], ...sequences.flatMap((own) => own.queries)].map((row) => row.flat());
  const output = new Fenced(device, batch.length, width, heads);
  const skipped = Fenced.of(
    device,
    batch.map(() => times(count, () => EARLIER_SKIPS)),
    count,
  );
  device.program.attendThresholded(batch.length, directory, {
    ...rule,
    cache: { pool: stale.pool, first: 0, count },
    queries: Fenced.of(device, batch, heads).view,
    positions: intsOf(device, [-1, ...sequences.flatMap((own) => own.queries.map((_, row) => positionOf(own, row)))]),
    output: output.view,
    skipped: skipped.view,
  });
  await device.run();
  const [unused, ...rows] = output.read();
  expect(unused.every(Number.isNaN)).toBe(true);
  const [noSkips, ...skips] = skipped.read().map((row) => row.map((value) => value - EARLIER_SKIPS));
  expect(noSkips).toEqual(times(count, () => 0));
  return { output: rows, skipped: skips };
}

/** By row and cache head. */
function expectedOf(sequence: Sequence, type: PoolType, rule: ThresholdRule) {
  const { entries, queries, window, released } = sequence;
  const [group, width] = [queries[0].length / entries.length, queries[0][0].length / rule.views];
  const stored = entries.map((list) => list.map((entry) => storedIn(type, entry)));
  return queries.map((heads, row) =>
    stored.map((list, cacheHead) => {
      const position = positionOf(sequence, row);
      const seen = list.slice(0, position - released + 1).slice(-window);
      const own = heads.slice(cacheHead * group, (cacheHead + 1) * group);
      const weights = own.map((query) => thresholdedWeights(query, seen, position, rule));
      const columns = times(width, (column) => seen.map((entry) => entry[rule.views * width + column]));
      return {
        output: weights.flatMap((head) => columns.map((column) => dot(head, column))),
        skipped: seen.filter((_, entry) => weights.every((head) => head[entry] === 0)).length,
      };
    }),
  );
}

describe.each(vectorTargets)("$name", ({ open }) => {
  const padded = (...values: number[]) => times(64, (column) => values[column] ?? 0);
  /** One query, whose score in each view is given for each entry. */
  const scored = (entries: [first: number, second: number, value: number[]][], released = 0): Sequence => {
    const keyOf = (score: number) => padded(score, Math.sqrt(1 - score ** 2));
    const list = entries.map(([first, second, value]) => [...keyOf(first), ...keyOf(second), ...padded(...value)]);
    return { entries: [list], queries: [[[...padded(1), ...padded(1)]]], window: ALL_ENTRIES, released };
  };

  test("a worked example", async () => {
    const sequence = scored([
      [0.8, 0.3, [1]],
      [0.1, 0.6, [0, 1]],
      [0.5, 0, [1, 1]],
    ]);
    const { output, skipped } = await runThresholded(open(), "float32", RULE, [sequence]);
    expectClose(output[0], padded(0.470335, 0.013051), 1e-6);
    expect(skipped).toEqual([[0]]);
  });

  test("the threshold follows the position", async () => {
    const sequences = [0, 1, 1023, 2047, 8191].map((position) => scored([[1, 0, [1]]], position));
    const { output } = await runThresholded(open(), "float32", { ...RULE, power: 1 }, sequences);
    expectClose(
      output.map(([weight]) => 1 - weight),
      [0, 0.147176, 0.465412, 0.488128, 0.530652],
      1e-6,
    );
  });

  test.each<PoolType>(["float32", "bfloat16", "int8"])("a %s value with no weight is not read", async (type) => {
    const spoilt = [Number.NaN];
    const sequence = scored([
      [0.1, -0.9, spoilt],
      [0.7, 0.7, spoilt],
      [-1, 0, spoilt],
    ]);
    const found = await runThresholded(open(), type, { ...RULE, inhibition: 1 }, [sequence]);
    expect(found).toEqual({ output: [padded()], skipped: [[3]] });
  });

  test("a key that is NaN spoils the result", async () => {
    const { output } = await runThresholded(open(), "float32", RULE, [scored([[Number.NaN, 0, [1]]])]);
    expect(output[0].every(Number.isNaN)).toBe(true);
  });

  test.each<{ type: PoolType; width: number; group: number; window: number; rule: Partial<ThresholdRule> }>([
    { type: "float32", width: 19, group: 3, window: ALL_ENTRIES, rule: { beta: 0.75 } },
    { type: "bfloat16", width: 32, group: 5, window: 70, rule: { power: 3, kappa: 4, inhibition: 1.5 } },
    { type: "int8", width: 32, group: 1, window: ALL_ENTRIES, rule: { views: 1, power: 1, beta: 0.5 } },
    { type: "int8", width: 11, group: 35, window: 20, rule: { inhibition: -1 } },
  ])("with %j, and the same bits for a piece alone", async ({ type, width, group, window, rule: changes }) => {
    const [device, random, rule] = [open({ exact: false }), new Random(width), { ...RULE, ...changes }];
    const keys = () => random.rows(rule.views, width).flatMap(unit);
    // The first sequence has several blocks of rows, which cross from one split into the next.
    const rows = Math.max(Math.ceil(70 / group), 4);
    const length = 510 + rows;
    const sequences = [
      [length, rows],
      [5, 5],
    ].map(([entries, own]) => ({
      entries: times(2, () => times(entries, () => [...keys(), ...random.vector(width)])),
      queries: times(own, () => times(2 * group, keys)),
      window,
      released: 0,
    }));
    const expected = sequences.flatMap((sequence) => expectedOf(sequence, type, rule));
    const whole = await runThresholded(device, type, rule, sequences);
    expectClose(
      whole.output.flat(),
      expected.flat().flatMap(({ output }) => output),
      3e-6,
    );
    expect(whole.skipped).toEqual(expected.map((row) => row.map(({ skipped }) => skipped)));

    // The second cache head alone, over a list that has let go of all that the rows do not see.
    for (const [first, end] of [
      [1, 3],
      [rows - 1, rows],
    ]) {
      const released = Math.max(0, positionOf(sequences[0], first) + 1 - window);
      const entries = [sequences[0].entries[1].slice(released, length - rows + end)];
      const queries = sequences[0].queries.slice(first, end).map((heads) => heads.slice(group));
      const { output } = await runThresholded(device, type, rule, [{ entries, queries, window, released }]);
      expect(output).toEqual(whole.output.slice(first, end).map((row) => row.slice(group * width)));
    }
  });
});
