import { UserError } from "../errors.ts";
import type { ModelConfig } from "./config.ts";

export interface Range {
  start: number;
  count: number;
}

/** What one rank owns in every layer. */
export interface Shard {
  rank: number;
  queryHeads: Range;
  cacheHeads: Range;
  mlp: Range;
  vocabulary: Range;
}

/** Cuts fall on quantisation blocks where the size allows it. */
const PREFERRED_CUT = 32;

export function indicesOf({ start, count }: Range): number[] {
  return Array.from({ length: count }, (_, index) => start + index);
}

/** Part `index` of `total` items cut into `parts`, the larger parts first. */
function evenPart(total: number, parts: number, index: number): Range {
  const base = Math.floor(total / parts);
  const larger = total % parts;
  return { start: index * base + Math.min(index, larger), count: base + (index < larger ? 1 : 0) };
}

export function alignedPart(total: number, parts: number, index: number): Range {
  const unit = total >= parts * PREFERRED_CUT ? PREFERRED_CUT : 1;
  const units = evenPart(Math.ceil(total / unit), parts, index);
  const start = units.start * unit;
  return { start, count: Math.min(units.count * unit, total - start) };
}

function splitHeads(config: ModelConfig, rankCount: number): Pick<Shard, "queryHeads" | "cacheHeads">[] {
  const groupSize = config.queryHeads / config.cacheHeads;
  if (rankCount <= config.cacheHeads) {
    return Array.from({ length: rankCount }, (_, rank) => {
      const cacheHeads = evenPart(config.cacheHeads, rankCount, rank);
      return { cacheHeads, queryHeads: { start: cacheHeads.start * groupSize, count: cacheHeads.count * groupSize } };
    });
  }
  // Ranks outnumber cache heads: each head is copied to several, which split its query heads.
  return indicesOf({ start: 0, count: config.cacheHeads }).flatMap((head) => {
    const copies = evenPart(rankCount, config.cacheHeads, head).count;
    return Array.from({ length: copies }, (_, copy) => {
      const { start, count } = evenPart(groupSize, copies, copy);
      return { cacheHeads: { start: head, count: 1 }, queryHeads: { start: head * groupSize + start, count } };
    });
  });
}

export function planShards(config: ModelConfig, rankCount: number): Shard[] {
  const limit = Math.min(config.queryHeads, config.mlpSize, config.vocabularySize);
  if (!Number.isInteger(rankCount) || rankCount < 1 || rankCount > limit) {
    throw new UserError(
      `--tensor-parallel-size must be from 1 to ${limit} for a model with ${config.queryHeads} query heads, not ${rankCount}`,
    );
  }
  return splitHeads(config, rankCount).map((heads, rank) => ({
    rank,
    ...heads,
    mlp: alignedPart(config.mlpSize, rankCount, rank),
    vocabulary: alignedPart(config.vocabularySize, rankCount, rank),
  }));
}

export function kvBytesPerTokenPerLayer(config: ModelConfig, shard: Shard, exact: boolean): number {
  return shard.cacheHeads.count * 2 * config.headSize * (exact ? 4 : 2);
}
