import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import { View } from "../../../kernels/view.ts";
import { anyTarget, vectorTargets } from "../../support/kernels/devices.ts";
import { Fenced, intsOf, wordsOf } from "../../support/kernels/fenced.ts";
import { ascending, kMeans, topShare } from "../../support/kernels/sparse-formulas.ts";
import { Random, times } from "../../support/random.ts";

describe.each([
  { rows: 1, width: 1, clusters: 1, iterations: 1 },
  { rows: 150, width: 19, clusters: 13, iterations: 1 },
  { rows: 150, width: 5, clusters: 13, iterations: 3 },
  { rows: 70, width: 64, clusters: 4, iterations: 10 },
  // Several centroids start alike, so some clusters are empty.
  { rows: 40, width: 2, clusters: 8, iterations: 2, distinct: 3 },
])("clusterRows of %j", ({ rows, width, clusters, iterations, distinct }) => {
  const random = new Random(width);
  const points = times(distinct ?? 0, (point) => times(width, (column) => point * point - column));
  const keys = times(rows, () => (distinct ? random.pick(points) : random.vector(width)));
  const expected = kMeans(keys, clusters, iterations);

  test.each(vectorTargets)("$name", async ({ open }) => {
    const device = open({ exact: false });
    const assignments = intsOf(
      device,
      times(rows + 2, () => -7),
    );
    device.program.clusterRows(rows, Fenced.of(device, keys).view, clusters, iterations, assignments, 1);
    await device.run();
    expect(wordsOf(assignments, 0, rows + 2)).toEqual([-7, ...expected, -7]);
  });
});

interface Job {
  shares: number[];
  index: number[];
  pages: number[];
  length: number;
  firstCentroid: number;
}

/** Records the operation, and gives each job's two list records. */
function choose(device: Device, jobs: Job[], p1: number, p2: number, pageEntries: number) {
  const [words, index] = [[-1], [-2]];
  const place = (buffer: number[], values: number[]) => buffer.push(...values) - values.length;
  const list = (room: number) =>
    place(words, [
      place(
        words,
        times(room, () => -7),
      ),
      -1,
      0,
      0,
    ]);
  const records = jobs.map((job, head) => [
    ...[head, job.shares.length, place(index, job.index), job.index.length, place(words, job.pages), job.length],
    ...[list(job.length), list(job.shares.length), job.firstCentroid],
  ]);
  const first = place(words, records.flat());
  const width = Math.max(...jobs.map(({ shares }) => shares.length));
  const padded = jobs.flatMap(({ shares }) => times(width, (at) => shares[at] ?? Number.NaN));
  const [shares, counts] = [padded, jobs.map(() => 100)].map((row) => Fenced.of(device, [row], jobs.length));
  const buffer = intsOf(device, words);
  device.program.chooseClusters(
    jobs.length,
    shares.view,
    p1,
    p2,
    intsOf(device, index),
    buffer,
    first,
    pageEntries,
    counts.view,
  );
  return { buffer, counts, lists: records.map((record) => record.slice(6, 8)) };
}

test.each([
  [0.95, 0.7],
  [1, 0.3],
  [1, 1],
  [0.51, 0],
])("chooseClusters cuts at %d and %d", async (p1, p2) => {
  const device = anyTarget.open();
  const random = new Random(3);
  const jobOf = (shares: number[], indexed: number, length: number): Job => ({
    shares,
    index: times(indexed, () => random.integer(-1, shares.length - 1)),
    pages: times(Math.ceil(length / 5), () => random.integer(0, 9999)),
    length,
    firstCentroid: random.integer(0, 999),
  });
  const jobs = [
    jobOf(
      random.vector(300).map((value) => Math.fround(value ** 4)),
      600,
      643,
    ),
    jobOf(
      times(37, () => random.integer(0, 3)),
      90,
      80,
    ),
    jobOf([0, 0], 7, 9),
    jobOf([], 0, 3),
  ];
  const { buffer, counts, lists } = choose(device, jobs, p1, p2, 5);
  await device.run();
  for (const [job, { shares, index, pages, length, firstCentroid }] of jobs.entries()) {
    const [kept, exact] = [p1, p2].map((share) => topShare(shares, share));
    const slots = times(length, (entry) => entry)
      .filter((entry) => (index[entry] ?? -1) === -1 || exact.includes(index[entry]))
      .map((entry) => pages[Math.floor(entry / 5)] * 5 + (entry % 5));
    const centroids = ascending(kept.slice(exact.length)).map((cluster) => firstCentroid + cluster);
    const found = lists[job].map((offset) => wordsOf(buffer, offset, 3));
    expect(found.map(([offset, count]) => wordsOf(buffer, offset, count))).toEqual([slots, centroids]);
    expect(found.map(([, , biased]) => biased)).toEqual([0, centroids.length]);
    expect(counts.read()[0][job]).toBe(100 + slots.length + centroids.length);
  }
});

test.each([
  [0.95, 0.6, 2.082228],
  [0.95, 0.7, 2.065784],
  [1, 0.6, 2.154461],
  [1, 1, 2.137154],
])("attention over the lists of Double-P at %d and %d gives %d", async (p1, p2, expected) => {
  const device = anyTarget.open();
  // With a query of 1, a key is its logit. The three clusters' means follow their members.
  const keys = [3, 1, 1, 0, 0.5, 0.5, -2, -2, 2, 0.5, -2];
  const values = [1, 3, 4, 6, 5, 5, 10, 10, 2, 5, 10];
  const [pool, bias] = [2, 1].map((width) => device.pagePool("float32", keys.length, 1, width));
  device.write(new View(pool.buffer, 0, 0, 1), Float32Array.from(keys.flatMap((key, at) => [key, values[at]])));
  device.write(new View(bias.buffer, 8, 0, 1), Float32Array.of(2, 4, 2).map(Math.log));
  const shares = [0.682791, 0.304703, 0.012506];
  const job = { shares, index: [0, 0, 1, 1, 1, 1, 2, 2], pages: [0, 1], length: 8, firstCentroid: 8 };
  const { buffer, lists } = choose(device, [job], p1, p2, 4);
  const [rowsOffset, cache] = [100, { pool, first: 0, count: 1 }];
  buffer.ints.set([0, keys.length, 1, ...lists[0].flatMap((list) => [0, 1, list])], rowsOffset);
  buffer.upload(9, rowsOffset);
  const queries = device.constant(Float32Array.of(1));
  const [exact, approximate] = times(2, (list) => {
    const [output, logSumExp] = [new Fenced(device, 1, 1), device.floats(1, 1)];
    const directory = { words: buffer, sequencesOffset: rowsOffset + 3 + 3 * list, sequenceCount: 1, rowsOffset };
    const [key, value] = times(2, (start) => ({ cache, columns: { start, count: 1 } }));
    device.program.attend(1, directory, {
      keys: [{ ...key, queries }],
      values: value,
      scale: 1,
      output: output.view,
      logSumExp,
      bias,
    });
    return { output, logSumExp };
  });
  device.program.merge(1, approximate.output.view, approximate.logSumExp, exact.output.view, exact.logSumExp);
  await device.run();
  expect(exact.output.read()[0][0]).toBeCloseTo(expected, 5);
});
