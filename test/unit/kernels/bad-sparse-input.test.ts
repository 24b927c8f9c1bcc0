import { expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { BlockShape, ForecastSpec, SparseRule, ThresholdedAttention } from "../../../kernels/program.ts";
import { anyTarget } from "../../support/kernels/devices.ts";
import { directoryOf } from "../../support/kernels/directory.ts";
import { intsOf } from "../../support/kernels/fenced.ts";
import { times } from "../../support/random.ts";

const HUGE = 2 ** 31 - 1;

/** Words by their place. */
type Changes = Record<number, number>;

/** Sound calls of every operation, for a test to spoil one argument of. */
function calls(device: Device) {
  const { program } = device;
  const [x, y] = times(2, () => device.floats(2, 8));
  const [one, pair, six] = [1, 2, 6].map((width) => device.floats(2, width));
  const pool = device.pagePool("bfloat16", 2, 4, 8);
  const words = (sound: number[], changes: Changes) => intsOf(device, Object.assign(sound, changes));
  const listing = (pages: number[]) => directoryOf(device, [{ lists: [{ pages, length: 6 }], windows: [9, 9] }]);
  const values = { cache: { pool, first: 0, count: 1 }, columns: { start: 0, count: 8 } };
  const spec: ForecastSpec = { rows: 2, oldest: 1, channels: [1, 1], inputScale: 1, staleFrom: 0 };
  const thresholded = { kind: "pre", thresholds: pair, dropped: "exp-threshold", gamma: 0.05 } as const;
  device.write(x, new Float32Array(16).fill(1));
  const sound = {
    copy: (changes: Changes = {}, first = 0, target = pool) =>
      program.copyPages(1, pool, words([0, 1], changes), first, target),
    bound: (least = y) => program.boundRows(2, x, least, least),
    largest: (changes: Changes = {}, first = 0) =>
      program.chooseLargest(1, x, words([0, 1, 8, 2, 0, 20, 30, 40], changes), first),
    poolPages: (changes: Changes = {}, offset = 0, entries = 4, target = y) =>
      program.poolWeights(2, x, entries, words([2, 2, 7, 0], changes), offset, target),
    forecast: (changes: Partial<ForecastSpec> = {}, units = 1) =>
      program.forecast(units, x, { ...spec, ...changes }, device.floats(1, 21), y),
    cluster: (clusters = 2, iterations = 1, first = 0) =>
      program.clusterRows(2, x, clusters, iterations, device.ints(), first),
    // The job, the pages at 9, and the lists at 11 and 14.
    cut: (changes: Changes = {}, cluster = 1, p1 = 1, jobs = 1) => {
      const records = words([0, 2, 0, 3, 9, 6, 11, 14, 0, 1, 0, 20, 0, 0, 30, 0, 0], changes);
      program.chooseClusters(jobs, x, p1, 0.5, intsOf(device, [-1, 0, cluster]), records, 0, 4, one);
    },
    sparsify: (rule: SparseRule = thresholded, statistics = six) => program.sparsify(2, y, rule, statistics),
    mix: (directory = listing([1, 0]), output = y) => program.mixValues(2, directory, x, values, output),
    blocks: (changes: Partial<BlockShape> = {}, target = y) =>
      program.scoreBlocks(
        2,
        x,
        { stridesPerBlock: HUGE, stridesPerEntry: HUGE, pagesPerBlock: HUGE, ...changes },
        target,
      ),
    scan: (changes: Partial<ThresholdedAttention> = {}, directory = listing([1, 0])) => {
      const [queries, output] = [x, y].map((view) => view.columns(0, 4));
      const rule = { views: 1, power: 2, beta: 1, kappa: 1, inhibition: 0, positions: intsOf(device, [0, HUGE]) };
      program.attendThresholded(2, directory, {
        ...rule,
        cache: values.cache,
        queries,
        output,
        skipped: one,
        ...changes,
      });
    },
  };
  return { ...sound, sound, device, y, one, listing, thresholded };
}

test.each<[string, (sound: ReturnType<typeof calls>) => unknown]>([
  ["copyPages: a page lies outside the pool", (c) => c.copy({ 0: 2 })],
  ["copyPages: a page lies outside the pool", (c) => c.copy({ 1: -1 })],
  ["copyPages: a buffer holds too few", (c) => c.copy({}, 255)],
  ["copyPages: the pages of the two pools differ", (c) => c.copy({}, 0, c.device.hostPool("int8", 2, 4, 8))],
  ["boundRows: two views differ", (c) => c.bound(c.one)],
  ["chooseLargest: a buffer holds too few", (c) => c.largest({}, 249)],
  ["chooseLargest: a job does not fit the scores", (c) => c.largest({ 0: 1 })],
  ["chooseLargest: a job does not fit the scores", (c) => c.largest({ 1: -1 })],
  ["chooseLargest: a job does not fit the scores", (c) => c.largest({ 2: 9 })],
  ["chooseLargest: a job does not fit the scores", (c) => c.largest({ 3: 8 })],
  ["chooseLargest: a job points outside", (c) => c.largest({ 5: 255 })],
  ["chooseLargest: a job points outside", (c) => c.largest({ 6: -2 })],
  ["chooseLargest: a job points outside", (c) => c.largest({ 7: HUGE })],
  ["poolWeights: a unit's places lie outside", (c) => c.poolPages({ 0: 255 })],
  ["poolWeights: no such column", (c) => c.poolPages({ 2: 8 })],
  ["poolWeights: no such column", (c) => c.poolPages({ 3: -1 })],
  ["poolWeights: a buffer holds too few", (c) => c.poolPages({}, 255)],
  ["poolWeights: a page has no entries", (c) => c.poolPages({}, 0, 0)],
  ["poolWeights: the target has too few columns", (c) => c.poolPages({}, -1, 4, c.one)],
  ["poolWeights: the query heads do not divide", (c) => c.poolPages({}, -1, 4, c.y.splitHeads(2))],
  ["forecast: the oldest row lies outside", (c) => c.forecast({ oldest: 2 })],
  ["forecast: a view runs past the end", (c) => c.forecast({ rows: 3 })],
  ["forecast: the network does not fit", (c) => c.forecast({ channels: [1, 2] })],
  ["forecast: a layer must have", (c) => c.forecast({ channels: [HUGE, 1] })],
  ["forecast: the history does not hold", (c) => c.forecast({}, 2)],
  ["clusterRows: there must be from one cluster", (c) => c.cluster(3)],
  ["clusterRows: clustering takes at least one", (c) => c.cluster(1, 0)],
  ["clusterRows: a buffer holds too few", (c) => c.cluster(1, 1, 255)],
  ["chooseClusters: a job does not fit the scores", (c) => c.cut({ 0: -1 })],
  ["chooseClusters: a job does not fit the scores", (c) => c.cut({ 1: 9 })],
  ...[2, 4, 5, 6, 7, 11, 14].map((word): [string, (sound: ReturnType<typeof calls>) => unknown] => [
    "chooseClusters: a job points outside",
    (c) => c.cut({ [word]: HUGE }),
  ]),
  ["chooseClusters: a job points outside", (c) => c.cut({ 5: -1 })],
  ["chooseClusters: no such cluster", (c) => c.cut({}, 2)],
  ["chooseClusters: no such cluster", (c) => c.cut({}, -2)],
  ["chooseClusters: a cut's share must be", (c) => c.cut({}, 1, Number.NaN)],
  ["chooseClusters: the counts need a head", (c) => c.cut({}, 1, 1, 2)],
  ["sparsify: k must be at least 1", (c) => c.sparsify({ kind: "top-k", k: 0 })],
  ["sparsify: each head has six", (c) => c.sparsify(c.thresholded, c.one)],
  ["sparsify: each head needs a threshold", (c) => c.sparsify({ ...c.thresholded, thresholds: c.one })],
  ["sparsify: gamma must be", (c) => c.sparsify({ ...c.thresholded, gamma: -1 })],
  ["mixValues: a page lies outside the pool", (c) => c.mix(c.listing([0, 2]))],
  ["mixValues: values are mixed from one sequence", (c) => c.mix({ ...c.listing([0, 1]), sequenceCount: 0 })],
  ["mixValues: the output does not fit the values", (c) => c.mix(undefined, c.one)],
  ["mixValues: the output does not fit the weights", (c) => c.mix(undefined, c.y.repeatHeads(2))],
  ["scoreBlocks: the strides and the pages must be", (c) => c.blocks({ pagesPerBlock: 0 })],
  ["scoreBlocks: the query heads do not divide", (c) => c.blocks({}, c.y.splitHeads(2))],
  ["attendThresholded: there must be one view or two", (c) => c.scan({ views: 3 })],
  ["attendThresholded: the output does not fit the queries", (c) => c.scan({ views: 2 })],
  ["attendThresholded: an entry must be a key for each view", (c) => c.scan({ queries: c.y, output: c.y })],
  ["attendThresholded: the power must be a whole number", (c) => c.scan({ power: 1.5 })],
  ["attendThresholded: the power must be a whole number", (c) => c.scan({ power: HUGE })],
  ["attendThresholded: beta must be", (c) => c.scan({ beta: -1 })],
  ["attendThresholded: kappa must be", (c) => c.scan({ kappa: 0 })],
  ["attendThresholded: the inhibition is not a number", (c) => c.scan({ inhibition: Number.NaN })],
  ["attendThresholded: a view must have one value per head", (c) => c.scan({ skipped: c.y })],
  ["attendThresholded: a position is out of range", (c) => c.scan({ positions: intsOf(c.device, [0, -1]) })],
  ["attendThresholded: a page lies outside the pool", (c) => c.scan({}, c.listing([0, 2]))],
])("program %#: %s", async (message, record) => {
  const device = anyTarget.open();
  record(calls(device));
  await expect(device.run()).rejects.toThrow(message);
});

test("the calls are sound when nothing is spoilt, also after a failure", async () => {
  const device = anyTarget.open();
  const { sound } = calls(device);
  sound.cut({}, 2);
  await expect(device.run()).rejects.toThrow("no such cluster");
  for (const call of Object.values(sound)) call();
  sound.sparsify({ kind: "top-k", k: HUGE });
  await expect(device.run()).resolves.toBeUndefined();
});
