// Trunks are the spans, about a sentence each, that are kept or dropped together.
import type { Range } from "../../../common/model/shard-plan.ts";
import { best, joined, range } from "../shared/selection.ts";
import type { Edge } from "./attention-graph.ts";

const SEAM_TOKENS = 5;
const SEAM_THRESHOLD = 0.3;
const STEEPNESS = 5;
const IMPACTS_PER_TRUNK = 3;
const SMALLEST_FRAGMENT = 3;
const TINY = 1e-8;

const mean = (values: readonly number[]) => values.reduce((sum, value) => sum + value, 0) / values.length;
export const clipped = (value: number) => Math.min(20, Math.max(0.1, value));

export const impactOf = (salience: number, occurrences: number) =>
  clipped(0.5 * salience + 10 / (1 + Math.log(1 + occurrences)));

/** `edges` are by the token that recorded them. */
function seamWeight(open: Range, next: Range, edges: readonly Edge[][]): number {
  const first = Math.max(open.start, next.start - SEAM_TOKENS);
  const end = next.start + Math.min(next.count, SEAM_TOKENS);
  const weights = edges.slice(first, end).flatMap((own, place) => {
    const isBefore = first + place < next.start;
    return own.filter(({ to }) => to >= first && to < end && to < next.start !== isBefore).map(({ weight }) => weight);
  });
  return weights.length > 0 ? mean(weights) : 0;
}

export function cutTrunks(length: number, sentenceEnds: number[], edges: readonly Edge[][], longest: number): Range[] {
  const trunks: Range[] = [];
  let start = 0;
  for (const end of new Set([...sentenceEnds, length])) {
    const [open, next] = [trunks.at(-1), { start, count: end - start }];
    if (open && open.count + next.count <= longest && seamWeight(open, next, edges) > SEAM_THRESHOLD)
      open.count += next.count;
    else trunks.push(next);
    start = end;
  }
  return trunks.flatMap(({ start, count }) => {
    const parts = Math.ceil(count / longest);
    const edge = (part: number) => Math.floor((part * count) / parts);
    return Array.from({ length: parts }, (_, part) => ({
      start: start + edge(part),
      count: edge(part + 1) - edge(part),
    }));
  });
}

export function trunkDegrees(trunks: readonly Range[], edges: readonly Edge[][], prune: number): number[] {
  const trunkOf = joined(trunks.map(({ count }, trunk) => new Int32Array(count).fill(trunk)));
  const links = new Map<number, { sum: number; count: number }>();
  for (const [from, own] of edges.entries()) {
    for (const { to, weight } of own) {
      if (trunkOf[from] === trunkOf[to]) continue;
      const key = Math.min(trunkOf[from], trunkOf[to]) * trunks.length + Math.max(trunkOf[from], trunkOf[to]);
      const link = links.get(key) ?? { sum: 0, count: 0 };
      link.sum += weight;
      link.count++;
      links.set(key, link);
    }
  }
  const degrees = trunks.map(() => 0);
  for (const [key, { sum, count }] of links) {
    const [a, b] = [Math.floor(key / trunks.length), key % trunks.length];
    const weight = (sum / count) * Math.sqrt(count / (trunks[a].count * trunks[b].count));
    if (weight <= prune) continue;
    degrees[a] += weight;
    degrees[b] += weight;
  }
  return degrees;
}

export function centralities(degrees: readonly number[]): number[] {
  const middle = mean(degrees);
  const spread = Math.sqrt(mean(degrees.map((degree) => (degree - middle) ** 2)));
  return degrees.map((degree) => 1 / (1 + Math.exp((-STEEPNESS * (degree - middle)) / (spread < TINY ? 1 : spread))));
}

/** The positions that are left once `deficit` are dropped, the weakest trunks first. */
export function dissolve(
  trunks: readonly Range[],
  centrality: readonly number[],
  impacts: Float32Array,
  isProtected: readonly boolean[],
  deficit: number,
): Int32Array {
  const impactsOf = ({ start, count }: Range) => impacts.subarray(start, start + count);
  const open = trunks.flatMap((trunk, place) => {
    const strength = Math.log1p(mean([...impactsOf(trunk).toSorted().slice(-IMPACTS_PER_TRUNK)]));
    return isProtected[place] ? [] : [{ place, strength }];
  });
  const least = open.reduce((low, { strength }) => Math.min(low, strength), Number.POSITIVE_INFINITY);
  const span = open.reduce((high, { strength }) => Math.max(high, strength - least), 0) + TINY;
  const weakestFirst = open
    .map(({ place, strength }) => ({ place, score: Math.max(centrality[place], (strength - least) / span) }))
    .sort((a, b) => a.score - b.score);

  const kept = trunks.map(({ start, count }) => range(start, start + count));
  let left = deficit;
  for (const { place } of weakestFirst) {
    if (left <= 0) break;
    const trunk = trunks[place];
    const fragment = trunk.count - left >= SMALLEST_FRAGMENT ? trunk.count - left : 0;
    kept[place] = best(impactsOf(trunk), fragment).map((offset) => trunk.start + offset);
    left -= trunk.count - fragment;
  }
  return joined(kept);
}
