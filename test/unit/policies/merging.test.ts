// Chelsea's merges, on entries that are written into a real cache.
import { expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { LocalModel } from "../../../worker/local-model.ts";
import { strongestEdges } from "../../../worker/policies/chelsea.ts";
import { MergingUnit } from "../../../worker/policies/shared/merging-unit.ts";
import { Random } from "../../../worker/selftest/random.ts";
import { expectClose } from "../../support/closeness.ts";
import { fixturePath } from "../../support/real-server.ts";

/** Of the tiny Llama. */
const HEAD = 32;

interface Entry {
  key: number[];
  value: number;
  degree: number;
}

/** One pass that removes `count` of the entries between the first `sinks` and the last `recent`. */
async function merged(entries: Entry[], count: number, { sinks = 0, recent = 0, chunk = 64 } = {}): Promise<Entry[]> {
  const checkpoint = await openCheckpoint(fixturePath("tiny-llama"));
  const result: Entry[] = [];
  const width = entries[0].key.length;
  await LocalModel.use(checkpoint, { threads: 1, exact: true, length: entries.length }, async (model) => {
    for await (const _ of model.run(Array(entries.length).fill(5), false)) {
      await model.inspect({
        async act({ cache, bench }) {
          const [unit] = cache.units;
          const rows = new Float32Array(entries.length * 2 * HEAD);
          for (const [row, { key, value }] of entries.entries())
            rows.set([...key, ...Array(HEAD - width).fill(0), value], row * 2 * HEAD);
          const written = bench.upload("written", rows, 2 * HEAD);
          await cache.unstage(unit, written, Int32Array.from(entries.keys()), new Float32Array(entries.length));

          const merging = new MergingUnit(model.context);
          merging.begin(
            cache,
            bench,
            unit,
            entries.map(({ degree }) => degree),
          );
          merging.merge(
            bench,
            strongestEdges(await merging.match(bench, sinks, entries.length - sinks - recent, chunk), sinks, count),
          );
          const degrees = await merging.end(cache, unit);
          cache.stage(unit, 0, degrees.length, written);
          await bench.run();
          const left = bench.read(written, degrees.length * 2 * HEAD);
          for (const [row, degree] of degrees.entries()) {
            result.push({
              key: [...left.subarray(row * 2 * HEAD, row * 2 * HEAD + width)],
              value: left[(2 * row + 1) * HEAD],
              degree,
            });
          }
        },
      });
    }
  });
  return result;
}

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
const weightOf = ({ key, degree }: Entry, query: number[]) =>
  degree * Math.exp(sum(key.map((value, column) => value * query[column])) / Math.sqrt(key.length));
const massOf = (entries: Entry[], query: number[]) => sum(entries.map((entry) => weightOf(entry, query)));
const outputOf = (entries: Entry[], query: number[]) =>
  sum(entries.map((entry) => weightOf(entry, query) * entry.value)) / massOf(entries, query);

test("the most similar pair becomes its mean by degree", async () => {
  const keys = [
    [1, 0],
    [0.8, 0.6],
    [0, 1],
    [-1, 0],
  ];
  const entries = keys.map((key, place) => ({ key, value: place + 1, degree: place === 1 ? 3 : 1 }));
  const after = await merged(entries, 1);
  expect(after.map(({ degree }) => degree)).toEqual([4, 1, 1]);
  expectClose([...after[0].key, after[0].value], [0.85, 0.45, 1.75], 1e-6, "centroid");
  expectClose([outputOf(entries, [1, 1]), outputOf(after, [1, 1])], [2.07812, 2.04039], 1e-5, "outputs");
});

test("a pass conserves the weighted sums, spares both ends, and never adds weight", async () => {
  const random = new Random(1);
  const draw = () => Array.from({ length: 8 }, () => Math.fround(random.value(2)));
  const entries = Array.from({ length: 75 }, () => ({ key: draw(), value: draw()[0], degree: 1 + random.below(5) }));
  const after = await merged(entries, 25, { sinks: 3, recent: 7, chunk: 16 });
  expect([after.length, after.slice(0, 3), after.slice(-7)]).toEqual([50, entries.slice(0, 3), entries.slice(-7)]);
  const sums = (all: Entry[]) =>
    Array.from({ length: 10 }, (_, at) => sum(all.map(({ key, value, degree }) => degree * [...key, value, 1][at])));
  expectClose(sums(after), sums(entries), 1e-4, "sums");
  for (const query of Array.from({ length: 20 }, draw))
    expect(massOf(after, query)).toBeLessThan(massOf(entries, query));
});

test("merging equal keys changes no output", async () => {
  const keys = [
    [1, 2],
    [-2, 0.5],
    [0.25, -1],
  ];
  const entries = Array.from({ length: 12 }, (_, place) => ({
    key: keys[place % 3],
    value: place ** 2,
    degree: 1 + (place % 4),
  }));
  const after = await merged(entries, 6);
  expect(after).toHaveLength(6);
  for (const query of keys) expect(outputOf(after, query)).toBeCloseTo(outputOf(entries, query), 4);
});
