// What the operations of sparse attention compute, in float64 and straight from the definitions.
import type { DroppedMass } from "../../../kernels/program.ts";
import { times } from "../random.ts";
import { largest, logSumExp, sum } from "./formulas.ts";

/** Places from the largest value down, with NaN last. */
export function ranked(values: readonly number[], laterWinsTies = false): number[] {
  const isNumber = (place: number) => Number(!Number.isNaN(values[place]));
  return times(values.length, (place) => place).sort(
    (a, b) => isNumber(b) - isNumber(a) || values[b] - values[a] || (laterWinsTies ? b - a : a - b),
  );
}

export const ascending = (values: readonly number[]) => [...values].sort((a, b) => a - b);

/** Of [channel][row][column], with 3 × 3 kernels, zero padding and a ReLU. */
function convolve(planes: number[][][], weights: number[], biases: number[]): number[][][] {
  return biases.map((bias, output) =>
    planes[0].map((values, row) =>
      values.map((_, column) => {
        let total = bias;
        for (let tap = 0; tap < 9 * planes.length; tap++) {
          const near = planes[Math.floor(tap / 9)][row + (Math.floor(tap / 3) % 3) - 1];
          const at = column + (tap % 3) - 1;
          if (near && at >= 0 && at < near.length) total += weights[output * 9 * planes.length + tap] * near[at];
        }
        return Math.max(total, 0);
      }),
    ),
  );
}

export function forecast(history: number[][], network: number[], [inner, outer]: readonly number[]): number[][] {
  const rest = [...network];
  const hidden = convolve([history], rest.splice(0, 9 * inner), rest.splice(0, inner));
  const last = convolve(hidden, rest.splice(0, 9 * inner * outer), rest.splice(0, outer));
  return history.map((values, row) =>
    values.map((_, column) => sum(last.map((plane, channel) => rest[channel] * plane[row][column]))),
  );
}

export function kMeans(keys: number[][], clusters: number, iterations: number): number[] {
  let centroids = times(clusters, (cluster) => keys[Math.floor((cluster * keys.length) / clusters)]);
  let assignments: number[] = [];
  for (let round = 0; round < iterations; round++) {
    assignments = keys.map(
      (key) => ranked(centroids.map((centroid) => -sum(key.map((value, at) => (value - centroid[at]) ** 2))))[0],
    );
    centroids = centroids.map((centroid, cluster) => {
      const members = keys.filter((_, row) => assignments[row] === cluster);
      return centroid.map((old, at) => (members.length ? sum(members.map((key) => key[at])) / members.length : old));
    });
  }
  return assignments;
}

/** The fewest clusters that hold `share` of the sum, from the largest down. */
export function topShare(shares: number[], share: number): number[] {
  const order = ranked(shares);
  const total = sum(shares);
  let held = 0;
  const last = order.findIndex((cluster) => {
    held += shares[cluster];
    return share < 1 && held / total >= share;
  });
  return last < 0 ? order : order.slice(0, last + 1);
}

export interface Sparsified {
  weights: number[];
  statistics: number[];
}

function keeping(logits: number[], kept: Set<number>) {
  const shift = largest(logits);
  const masses = logits.map((logit) => (logit === -Infinity ? 0 : Math.exp(logit - shift)));
  const [keptMass, droppedMass] = [true, false].map((side) => sum(masses.filter((_, at) => kept.has(at) === side)));
  return { weights: masses.map((mass, at) => (kept.has(at) ? mass / keptMass : 0)), keptMass, droppedMass };
}

const visibleOf = (logits: number[]) => ranked(logits).filter((at) => logits[at] > -Infinity);

export function topK(logits: number[], k: number): Sparsified {
  const visible = visibleOf(logits);
  const { weights, droppedMass } = keeping(logits, new Set(visible.slice(0, k)));
  if (visible.length <= k) return { weights, statistics: [0, -Infinity, visible.length, 0, 0, 0] };
  const around = [logits[visible[k - 1]], logits[visible[k]]];
  const probabilities = around.map((logit) => Math.exp(logit - logSumExp(logits)));
  return { weights, statistics: [0, -Infinity, k, sum(around) / 2, Math.log(sum(probabilities) / 2), droppedMass] };
}

export function topTheta(
  logits: number[],
  [theta, offline]: number[],
  { kind, dropped, gamma }: { kind: "pre" | "post"; dropped: DroppedMass; gamma: number },
): Sparsified {
  const visible = visibleOf(logits);
  const shift = kind === "post" ? logSumExp(logits) : 0;
  const kept = new Set(visible.filter((at, rank) => rank === 0 || logits[at] - shift > theta));
  const { weights, keptMass, droppedMass } = keeping(logits, kept);
  if (kept.size === visible.length) return { weights, statistics: [0, -Infinity, kept.size, 0, 0, 0] };
  const byThreshold = gamma * (visible.length - kept.size) * Math.exp(theta - largest(logits));
  const estimates = { none: 0, exact: droppedMass, "exp-threshold": byThreshold, offline };
  const estimate = estimates[kind === "post" ? "exact" : dropped];
  const shares = [keptMass, estimate].map((mass) => Math.log(mass / (keptMass + estimate)));
  return { weights, statistics: [...shares, kept.size, 0, 0, 0] };
}
