import { UserError } from "../../common/errors.ts";
import type { Timing } from "./server.ts";

export function prefillRate({ sentAt, arrivals, cachedTokens }: Timing, promptTokens: number): number {
  if (cachedTokens > 0) throw new UserError(`${cachedTokens} tokens of a timed prompt came from the prefix cache`);
  return (promptTokens * 1000) / (arrivals[0] - sentAt);
}

/** Tokens per second over all the streams, from when the last has begun until the first has ended. */
export function decodeRate(timings: Timing[]): number {
  const start = Math.max(...timings.map(({ arrivals }) => arrivals[0]));
  const end = Math.min(...timings.map(({ arrivals }) => arrivals[arrivals.length - 1]));
  if (!(end > start)) throw new UserError("the streams never all decoded at once; raise --output-tokens");
  // Reading each stream's progress between its arrivals keeps a batch on the window's edge from counting whole or not at all.
  const tokensAt = ({ arrivals, tokens }: Timing, time: number) => {
    const last = arrivals.findLastIndex((at) => at <= time);
    const partial = last + 1 < arrivals.length ? (time - arrivals[last]) / (arrivals[last + 1] - arrivals[last]) : 0;
    return ((last + partial) * (tokens - 1)) / (arrivals.length - 1);
  };
  const decoded = timings.reduce((sum, timing) => sum + tokensAt(timing, end) - tokensAt(timing, start), 0);
  return (decoded * 1000) / (end - start);
}

export const gapsOf = (arrivals: number[]): number[] => arrivals.slice(1).map((at, index) => at - arrivals[index]);

/** Sorts once. The function gives a percentile, linear between neighbouring values as NumPy's and vLLM's are. */
export function percentilesOf(values: number[]): (percent: number) => number {
  const sorted = Float64Array.from(values).sort();
  return (percent) => {
    const place = ((sorted.length - 1) * percent) / 100;
    const below = Math.floor(place);
    return sorted[below] + (place - below) * (sorted[Math.ceil(place)] - sorted[below]);
  };
}

export const median = (values: number[]): number => percentilesOf(values)(50);
