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

export function median(values: number[]): number {
  const sorted = values.toSorted((a, b) => a - b);
  return (sorted[(sorted.length - 1) >> 1] + sorted[sorted.length >> 1]) / 2;
}
