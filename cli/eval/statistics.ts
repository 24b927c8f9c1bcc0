/** A figure with its 95% interval, which one sample cannot give. */
export interface Estimate {
  value: number;
  interval?: [number, number];
}

/** A total over `count` items that are not independent of each other, such as the tokens of one passage. */
export interface Cluster {
  sum: number;
  count: number;
}

const NORMAL_QUANTILE = 1.959963984540054;
/** Rounding in the log-probabilities hides a remainder that is smaller than this. */
const LEAST_REMAINDER = 1e-6;

export const total = (values: number[]) => values.reduce((sum, value) => sum + value, 0);

export function wilson(successes: number, trials: number): Estimate {
  const square = NORMAL_QUANTILE ** 2;
  const centre = (successes + square / 2) / (trials + square);
  const reach =
    (NORMAL_QUANTILE * Math.sqrt((successes * (trials - successes)) / trials + square / 4)) / (trials + square);
  const interval: [number, number] = [successes === 0 ? 0 : centre - reach, successes === trials ? 1 : centre + reach];
  return { value: successes / trials, interval };
}

/** P(|T| < sqrt(degrees) tan(angle)), by the finite series for whole degrees of freedom. */
function studentMass(angle: number, degrees: number): number {
  const isOdd = degrees % 2 === 1;
  let [term, series] = [isOdd ? Math.cos(angle) : 1, 0];
  for (let power = isOdd ? 1 : 0; power <= degrees - 2; power += 2) {
    series += term;
    term *= (Math.cos(angle) ** 2 * (power + 1)) / (power + 2);
  }
  return isOdd ? ((angle + Math.sin(angle) * series) * 2) / Math.PI : Math.sin(angle) * series;
}

/** How many standard errors a 95% interval reaches to each side. */
export function studentQuantile(degrees: number): number {
  let [low, high] = [0, Math.PI / 2];
  while (high - low > 1e-12) {
    const middle = (low + high) / 2;
    if (studentMass(middle, degrees) < 0.95) low = middle;
    else high = middle;
  }
  return Math.sqrt(degrees) * Math.tan(low);
}

/** The mean over all items, with Student's interval from how the clusters vary. */
export function clusterMean(clusters: Cluster[]): Estimate | undefined {
  const [size, items] = [clusters.length, total(clusters.map(({ count }) => count))];
  if (items === 0) return undefined;
  const value = total(clusters.map(({ sum }) => sum)) / items;
  if (size === 1) return { value };
  const squares = total(clusters.map(({ sum, count }) => (sum - value * count) ** 2));
  const reach = (studentQuantile(size - 1) * Math.sqrt((squares * size) / (size - 1))) / items;
  return { value, interval: [value - reach, value + reach] };
}

export function mean(values: number[]): Estimate | undefined {
  return clusterMean(values.map((sum) => ({ sum, count: 1 })));
}

export function geometricMean(values: number[]): Estimate | undefined {
  return transform(mean(values.map(Math.log)), Math.exp);
}

/** `change` must not decrease. */
export function transform(estimate: Estimate | undefined, change: (value: number) => number): Estimate | undefined {
  if (!estimate) return undefined;
  const { value, interval } = estimate;
  return { value: change(value), interval: interval && [change(interval[0]), change(interval[1])] };
}

/**
 * KL(p || q) in nats, from log-probabilities, with every token that is not in both lists merged into one outcome.
 * Merging outcomes never raises a divergence, so this is a lower bound.
 */
export function divergenceBound(p: Map<string, number>, q: Map<string, number>): number {
  let [divergence, restOfP, restOfQ] = [0, 1, 1];
  for (const [token, logP] of p) {
    const logQ = q.get(token);
    if (logQ === undefined) continue;
    divergence += Math.exp(logP) * (logP - logQ);
    restOfP -= Math.exp(logP);
    restOfQ -= Math.exp(logQ);
  }
  [restOfP, restOfQ] = [restOfP, restOfQ].map((rest) => Math.max(rest, LEAST_REMAINDER));
  return Math.max(divergence + restOfP * Math.log(restOfP / restOfQ), 0);
}
