import { expect } from "vitest";

type Numbers = ArrayLike<number>;

/** Names the first value that is further off than its tolerance. NaN is never close. */
export function expectClose(actual: Numbers, expected: Numbers, tolerance: number | Numbers, label = "values"): void {
  if (actual.length !== expected.length) expect.fail(`${label}: ${actual.length} values, not ${expected.length}`);
  for (let index = 0; index < actual.length; index++) {
    const allowed = typeof tolerance === "number" ? tolerance : tolerance[index];
    if (!(Math.abs(actual[index] - expected[index]) <= allowed)) {
      expect.fail(`${label}: value ${index} is ${actual[index]}, not within ${allowed} of ${expected[index]}`);
    }
  }
}
