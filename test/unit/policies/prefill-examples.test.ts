// The choices that the prefill policies make on the host, on examples worked by hand.
import fc from "fast-check";
import { expect, test } from "vitest";
import { chooseByMass, isRescued } from "../../../worker/policies/bfla.ts";
import { chooseTiles, packedReads } from "../../../worker/policies/delta.ts";
import { rangesOf } from "../../../worker/policies/shared/block-attention.ts";

const marked = (kept: Uint8Array) => [...kept.keys()].filter((place) => kept[place]);

test("BFLA keeps the shortest run of blocks that reaches the mass, the earlier first among equals", () => {
  const blocksFor = (scores: number[]) => marked(chooseByMass([Float32Array.from(scores)], 1, 0.9));
  expect([blocksFor([1, 4, 1, 2]), blocksFor([2, 4, 2, 2])]).toEqual([
    [1, 3],
    [0, 1, 2],
  ]);
  // A block's score is the largest of its groups', over all its rows.
  expect(marked(chooseByMass([Float32Array.of(0, 0, 9, 0), Float32Array.of(1, 0, 0, 0)], 2, 0.9))).toEqual([1]);
});

test("BFLA rescues the sink, the band and the stride's blocks, and about its random share", () => {
  const settings = { band: 2, stride: 16, random: 0, salt: 0 };
  const rescued = (changes: object, rowBlock: number) =>
    Array.from({ length: rowBlock + 1 }, (_, block) => block).filter((block) =>
      isRescued({ ...settings, ...changes }, 0, rowBlock, block),
    );
  // 131 * 30 + 17 * J is a multiple of 16 at J = 6 and 22.
  expect(rescued({}, 30)).toEqual([0, 6, 22, 28, 29, 30]);
  expect([rescued({ stride: 1 }, 30), rescued({ stride: 0, random: 1 }, 30)].map(({ length }) => length)).toEqual([
    31, 31,
  ]);
  expect(rescued({ stride: 0, random: 0.1 }, 9999).length / 10_000).toBeCloseTo(0.1, 1);
});

test("a higher mass or threshold only adds blocks, and Delta always has the first tile and its own", () => {
  const [anyScores, anyShare] = [
    fc.array(fc.integer({ min: -5, max: 5 }), { minLength: 1 }),
    fc.double({ min: 0, max: 1, noNaN: true }),
  ];
  const property = fc.property(anyScores, anyShare, anyShare, (scores, one, other) => {
    const [low, high] = [Math.min(one, other), Math.max(one, other)];
    const byMass = (mass: number) => marked(chooseByMass([Float32Array.from(scores)], 1, mass));
    expect(byMass(high)).toEqual(expect.arrayContaining(byMass(low)));
    const sum = scores.reduce((total, score) => total + Math.exp(score), 0);
    const tiles = (tau: number) =>
      marked(
        chooseTiles(
          scores.map((score) => Math.exp(score) / sum),
          tau,
        ),
      );
    expect(tiles(high)).toEqual(expect.arrayContaining(tiles(low)));
    expect(tiles(low)).toEqual(expect.arrayContaining([0, scores.length - 1]));
    expect([byMass(1).length, tiles(1).length]).toEqual([scores.length, scores.length]);
  });
  fc.assert(property, { seed: 8 });
});

test("Delta-KV's anchors and raw tokens cover every token once, and the exact history is raw", () => {
  const anyRuns = fc.array(fc.integer({ min: 1, max: 6 }), { minLength: 1, maxLength: 40, size: "max" });
  const property = fc.property(
    anyRuns,
    fc.integer({ min: 1, max: 5 }),
    fc.nat(20),
    fc.nat(),
    (runs, pack, exact, at) => {
      const starts = runs.map((_, place) => runs.slice(0, place).reduce((sum, run) => sum + run, 0));
      const end = starts.at(-1) + runs.at(-1);
      const { anchors, ranges } = packedReads(Int32Array.from(starts), at % end, end, { pack, exact });
      const merged = runs.slice(0, anchors.length).reduce((sum, run) => sum + run, 0);
      expect([ranges, anchors.length % pack]).toEqual([[merged, end], 0]);
      expect(merged).toBeLessThanOrEqual(Math.max(0, (at % end) - exact));
      expect(starts[anchors.length + pack] ?? end).toBeGreaterThan((at % end) - exact);
    },
  );
  fc.assert(property, { seed: 8 });
});

test("neighbouring blocks make one range, and the last may be short", () => {
  expect(rangesOf(4, 18, (block) => block !== 2)).toEqual([0, 8, 12, 18]);
});
