// Expected values are from mpmath (the incomplete beta function, and the roots of the score test) and NumPy.
import fc from "fast-check";
import { expect, test } from "vitest";
import {
  clusterMean,
  divergenceBound,
  geometricMean,
  studentQuantile,
  total,
  wilson,
} from "../../../cli/eval/statistics.ts";

const near = (...values: number[]) => values.map((value) => expect.closeTo(value, 6));
const logs = (shares: Record<string, number>) =>
  new Map(Object.entries(shares).map(([token, share]) => [token, Math.log(share)]));

test.each([
  [8, 10, 0.49016247, 0.94331785],
  [0, 8, 0, 0.32440756],
  [8, 8, 0.67559244, 1],
  [81, 263, 0.25528852, 0.36620958],
])("Wilson's interval for %i of %i", (successes, trials, low, high) => {
  expect(wilson(successes, trials)).toEqual({ value: successes / trials, interval: near(low, high) });
});

test("Student's quantiles", () => {
  expect([1, 2, 3, 4, 9, 30, 1000].map(studentQuantile)).toEqual(
    near(12.70620474, 4.30265273, 3.182446305, 2.776445105, 2.262157163, 2.042272456, 1.962339081),
  );
});

test("a mean weighs clusters by size, and takes its interval from how they differ", () => {
  const clusters = [
    { sum: 6, count: 3 },
    { sum: 10, count: 2 },
    { sum: 12, count: 4 },
  ];
  expect(clusterMean(clusters)).toEqual({ value: 28 / 9, interval: near(0.14974719, 6.07247504) });
  expect(clusterMean(clusters.slice(0, 1))).toEqual({ value: 2 });
  expect(clusterMean([])).toBeUndefined();
  expect(geometricMean([1, 2, 4])).toEqual({ value: expect.closeTo(2), interval: near(0.35746212, 11.18999675) });
});

test("tokens that only one list has join the remainder", () => {
  const [p, q] = [logs({ a: 0.5, b: 0.3, c: 0.1 }), logs({ d: 0.4, b: 0.25, a: 0.25 })];
  expect(divergenceBound(p, q)).toBeCloseTo(0.21801191, 6);
  expect(divergenceBound(p, p)).toBe(0);
  expect(divergenceBound(logs({ a: 1 }), logs({ a: 1 }))).toBe(0);
});

test("the bound never passes the whole divergence", () => {
  const distribution = fc
    .array(fc.integer({ min: 1, max: 1000 }), { minLength: 12, maxLength: 12 })
    .map((weights) => weights.map((weight) => weight ** 3 / total(weights.map((other) => other ** 3))));
  const topOf = (shares: number[]) => new Map([...logs({ ...shares })].sort((a, b) => b[1] - a[1]).slice(0, 5));
  const holds = fc.property(distribution, distribution, (p, q) => {
    const whole = total(p.map((share, token) => share * Math.log(share / q[token])));
    expect(divergenceBound(topOf(p), topOf(q))).toBeLessThanOrEqual(whole + 1e-5);
  });
  fc.assert(holds, { seed: 1 });
});
