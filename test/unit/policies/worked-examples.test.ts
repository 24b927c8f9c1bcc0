// Each expected value is worked out by hand from the method's definition.
import fc from "fast-check";
import { expect, test } from "vitest";
import { endsSentence } from "../../../common/policies/retention/crystalcache.ts";
import { entriesInSpan, spanOf } from "../../../common/policies/retention/moa-spans.ts";
import {
  centralities,
  cutTrunks,
  dissolve,
  impactOf,
  trunkDegrees,
} from "../../../worker/policies/crystalcache/trunks.ts";
import { blockMeans, chooseBlocks } from "../../../worker/policies/hbw-kv.ts";
import { survivors } from "../../../worker/policies/lte.ts";
import { thinChunk, weakest } from "../../../worker/policies/parallelcomp.ts";
import { best, bestAndRecent, pooled } from "../../../worker/policies/shared/selection.ts";
import { layerShares } from "../../../worker/policies/vl-cache.ts";
import { expectClose } from "../../support/closeness.ts";

const floats = (...values: number[]) => Float32Array.from(values);

test("the best scores are those that a stable sort puts first, whatever the ties", () => {
  const anyScore = fc.constantFrom(
    0,
    -0,
    1,
    2,
    2.5,
    -1,
    Number.NaN,
    Number.POSITIVE_INFINITY,
    Number.NEGATIVE_INFINITY,
  );
  const property = fc.property(
    fc.array(anyScore, { maxLength: 20 }),
    fc.nat(22),
    fc.boolean(),
    (scores, count, later) => {
      const value = (place: number) => (Number.isNaN(scores[place]) ? Number.NEGATIVE_INFINITY : scores[place]);
      const places = later ? [...scores.keys()].reverse() : [...scores.keys()];
      const ranked = places.sort((a, b) => Number(value(b) > value(a)) - Number(value(b) < value(a)));
      const expected = ranked.slice(0, count).sort((a, b) => a - b);
      expect([...best(floats(...scores), count, later ? "later" : "earlier")]).toEqual(expected);
    },
  );
  fc.assert(property, { seed: 5, numRuns: 1000 });
});

test("pooling pads with zeros", () => {
  expect([...pooled(floats(3, 0, 0, 6, 9), 3, "mean")]).toEqual([1, 1, 2, 5, 5]);
  expect([...pooled(floats(3, 0, 0, 6, 9), 3, "max")]).toEqual([3, 3, 6, 9, 9]);
});

test("HBW-KV chooses blocks globally, by region, or both", () => {
  const means = blockMeans(floats(9, 7, 6, 6, 8, 2, 5, 3, 1, 0, 2, 1, 0, 6, 1, 1), 2);
  expect([...means]).toEqual([8, 6, 5, 4, 0.5, 1.5, 3, 1]);
  expect(chooseBlocks(means, 4, 1, 8)).toEqual([0, 1, 2, 3]);
  expect(chooseBlocks(means, 4, 0, 2)).toEqual([0, 1, 5, 6]);
  expect(chooseBlocks(means, 4, 0.5, 2)).toEqual([0, 1, 2, 6]);
  // The first region is used up by the global round, so its quota goes to the best that is left.
  expect(chooseBlocks(means, 7, 0.5, 2)).toEqual([0, 1, 2, 3, 5, 6, 7]);
});

test("Locret's stabilizers are protected for one eviction only", () => {
  const scores = [5, 1, 4, 2, 3, 0, 2.5, 0.5, 1.5, 0.2, 6, 0.1];
  const evict = (held: number[], stabilizers: number) =>
    Array.from(bestAndRecent(floats(...held.map((token) => scores[token])), 4, stabilizers), (place) => held[place]);
  const second = evict([0, 1, 2, 3, 4, 5, 6, 7], 1);
  expect(second).toEqual([0, 2, 4, 7]);
  expect(evict([...second, 8, 9, 10, 11], 0)).toEqual([0, 2, 4, 10]);
});

/** What each query reads under LTE, if tokens leave one at a time. */
function readsUnderLte(scores: number[], settings: Parameters<typeof survivors>[2]): number[][] {
  let held: number[] = [];
  return scores.map((_, query) => {
    if (query >= settings.sinks + settings.window) {
      const logits = floats(...held.map((token) => Math.log(scores[token] / (1 - scores[token]))));
      held = Array.from(survivors(logits, held.length, settings), (entry) => held[entry]);
    }
    held = [...held, query];
    return held;
  });
}

test("LTE stores what passes, and a full store takes only what beats its lowest", () => {
  const settings = { sinks: 1, window: 3, store: 2, threshold: 0.5 };
  const reads = readsUnderLte([0.1, 0.9, 0.2, 0.6, 0.7, 0.5, 0.55, 0.8, 0.3, 0.95], settings);
  expect([reads[6], reads[7], reads[9]]).toEqual([
    [0, 1, 3, 4, 5, 6],
    [0, 1, 4, 5, 6, 7],
    [0, 1, 4, 7, 8, 9],
  ]);
  // Token 3 only ties with the store, and token 4 then replaces the newer of its two.
  expect(readsUnderLte([0.1, 0.6, 0.6, 0.6, 0.7, 0.1, 0.1, 0.1], settings).slice(6)).toEqual([
    [0, 1, 2, 4, 5, 6],
    [0, 1, 4, 5, 6, 7],
  ]);
  expect(readsUnderLte([0.5, 0.5, Number.NaN, 0.5, 0.5, 0.5, 0.5], settings)[6]).toEqual([0, 4, 5, 6]);
});

test("CrystalCache weighs rarity, links and centrality", () => {
  expectClose([impactOf(2, 1), impactOf(2, 10), impactOf(2, 100)], [6.906, 3.943, 2.781], 1e-3, "impacts");
  const pair = [
    { start: 0, count: 4 },
    { start: 4, count: 8 },
  ];
  const edges = [[{ to: 5, weight: 0.5 }], [], [], [], [{ to: 1, weight: 0.7 }]];
  expectClose(trunkDegrees(pair, edges, 0.05), [0.15, 0.15], 1e-6, "degrees");
  expect(trunkDegrees(pair, edges, 0.2)).toEqual([0, 0]);
  expectClose(centralities([0.1, 0.4, 0.5, 1]), [0.0021, 0.1761, 0.5, 0.9996], 1e-4, "centralities");
});

test.for([
  [12, [6, 0, 6, 5]],
  [16, [6, 0, 0, 5]],
] as const)("CrystalCache meets a deficit of %i from its weakest trunks", ([deficit, sizes]) => {
  const trunks = [6, 8, 10, 5].map((count, place) => ({ start: [0, 6, 14, 24][place], count }));
  const impacts = floats(...trunks.flatMap(({ count }, place) => Array(count).fill([9, 3, 5, 4][place])));
  const kept = dissolve(trunks, centralities([0.1, 0.4, 0.5, 1]), impacts, Array(4).fill(false), deficit);
  expect(trunks.map(({ start, count }) => kept.filter((at) => at >= start && at < start + count).length)).toEqual(
    sizes,
  );
});

test("CrystalCache's trunks tile the prompt, and at most one is cut", () => {
  const anyPrompt = fc.array(fc.record({ ends: fc.nat(6), impact: fc.nat(20), link: fc.nat(9) }), {
    minLength: 1,
    maxLength: 120,
    size: "max",
  });
  const property = fc.property(anyPrompt, fc.integer({ min: 1, max: 12 }), fc.nat(120), (tokens, longest, draw) => {
    const { length } = tokens;
    const edges = tokens.map(({ link }, place) => (place > 0 ? [{ to: place - 1, weight: link / 10 }] : []));
    const ends = tokens.flatMap(({ ends }, place) => (ends === 0 ? [place + 1] : []));
    const trunks = cutTrunks(length, ends, edges, longest);
    expect(trunks.flatMap(({ start, count }) => Array.from({ length: count }, (_, at) => start + at))).toEqual([
      ...tokens.keys(),
    ]);
    expect(trunks.every(({ count }) => count >= 1 && count <= longest)).toBe(true);

    const budget = draw % (length + 1);
    const centrality = centralities(trunkDegrees(trunks, edges, 0.05));
    const impacts = floats(...tokens.map(({ impact }) => impact));
    const kept = dissolve(
      trunks,
      centrality,
      impacts,
      trunks.map(() => false),
      length - budget,
    );
    const sizes = trunks.map(({ start, count }) => kept.filter((at) => at >= start && at < start + count).length);
    const fragments = sizes.filter((size, place) => size > 0 && size < trunks[place].count);
    expect(fragments.length <= 1 && fragments.every((size) => size >= 3)).toBe(true);
    expect(kept.length <= budget && kept.length >= budget - 2).toBe(true);
  });
  fc.assert(property, { seed: 5, numRuns: 200 });
});

test("a sentence ends at its punctuation, whatever closes it", () => {
  expect([".", '."', "!”", "?)", ". ", "a\nb"].filter(endsSentence)).toHaveLength(6);
  expect([".5", ",", '"', "", "end"].filter(endsSentence)).toEqual([]);
});

test("VL-Cache splits its budget by density, and keeps the newest and the most attended", () => {
  const densities = [0.3, 0.1, 0.05, 0.01];
  expectClose(layerShares(densities, 0.1, "paper"), [0.2609, 0.087, 0.0435, 0.01], 1e-4, "paper, 0.1");
  expectClose(layerShares(densities, 0.5, "paper"), [1, 0.4348, 0.2174, 0.0435], 1e-4, "paper, 0.5");
  expectClose(layerShares(densities, 0.5, "conserving"), [1, 0.625, 0.3125, 0.0625], 1e-9, "conserving");
  expectClose(layerShares(densities, 1, "conserving"), [1, 1, 1, 1], 1e-9, "everything");
  expect([...bestAndRecent(floats(1.1, 0.005, 0.303, 0.008, 0.384, 0.2), 3, 1)]).toEqual([0, 4, 5]);
});

test("MoA's spans follow their rules, and a token never reads more", () => {
  const rules = [
    [-1024, 1],
    [0, 0.125],
    [-1024, 0.125],
    [8192, 0],
  ];
  expect(rules.map((rule) => spanOf(rule, 4000, 64, 128))).toEqual([3008, 512, 128, 4032]);
  for (let query = 0; query < 600; query++) {
    const keys = Array.from({ length: query }, (_, key) => key);
    const seen = keys.filter((key) => key < 64 || Math.floor(key / 64) > Math.floor(query / 64) - 3);
    expect(entriesInSpan(256, query, 64)).toBe(seen.length);
  }
});

test("ParallelComp keeps the chunks that predict the question, and drops one zone's outliers", () => {
  const windows = [0.5 * 0.25, 0.1 * 0.2, 0.8 * 0.5, 0.4 * 0.25].map((chance, chunk) => ({
    chunk,
    logprob: Math.log(chance),
  }));
  while (windows.length > 2) windows.splice(weakest(windows), 1);
  expect(windows.map(({ chunk }) => chunk)).toEqual([0, 2]);
  expect(weakest([{ logprob: -1 }, { logprob: -1 }])).toBe(1);

  const means = floats(0.7, 0.06, 0.14, 0.42, 0.07, 0.16).map((sum) => sum / 2);
  const settings = { prefix: 0, entries: 3, kernel: 1, outlier: 0.1, zone: 1 };
  expect([...thinChunk(means, undefined, settings)]).toEqual([0, 3, 5]);
  expect([...thinChunk(means, "sink", settings)]).toEqual([2, 3, 5]);
  expect([...thinChunk(means, "middle", settings)]).toEqual([0, 2, 5]);
});
