import { UserError } from "../errors.ts";
import { architectureOf } from "./architectures/config.ts";
import type { ModelConfig } from "./config.ts";

export interface Range {
  start: number;
  count: number;
}

/** What one rank owns in every layer. */
export interface Shard {
  rank: number;
  rankCount: number;
  queryHeads: Range;
  cacheHeads: Range;
  vocabulary: Range;
  /** Ranks that share a cache head by holding different tokens: this one holds positions `index` modulo `count`. */
  tokenSplit: { index: number; count: number };
  /** No sum runs over ranks, so that their count changes no bit. */
  deterministic: boolean;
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

/** The columns of a branch's output that a rank writes: its own, or else all, as its term of their sums. */
export function branchColumns(hiddenSize: number, { deterministic, rankCount, rank }: Shard): Range {
  return deterministic ? alignedPart(hiddenSize, rankCount, rank) : { start: 0, count: hiddenSize };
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

/** The narrowest thing that the ranks cut up. */
function mostRanks(config: ModelConfig): number {
  const mlpSizes = config.layers.flatMap(({ mlp }) =>
    mlp.kind === "dense" ? [mlp.size] : [mlp.expertSize, mlp.sharedSize || mlp.expertSize],
  );
  return Math.min(config.queryHeads, config.vocabularySize, ...mlpSizes);
}

function checkTokenSplit({ cacheHeads }: ModelConfig, rankCount: number, tokenSplit: number): void {
  if (tokenSplit === 1 || (tokenSplit > 1 && rankCount % (cacheHeads * tokenSplit) === 0)) return;
  throw new UserError(
    `--decode-context-parallel-size ${tokenSplit} splits tokens among ranks that would copy a cache head, so with ` +
      `${cacheHeads} cache head${cacheHeads === 1 ? "" : "s"} --tensor-parallel-size must be a multiple of ` +
      `${cacheHeads * tokenSplit}, not ${rankCount}`,
  );
}

export function planShards(config: ModelConfig, rankCount: number, tokenSplit = 1, deterministic = false): Shard[] {
  const limit = mostRanks(config);
  if (!Number.isInteger(rankCount) || rankCount < 1 || rankCount > limit) {
    const cause = limit === config.queryHeads ? `${limit} query heads` : `an MLP or a vocabulary of ${limit}`;
    throw new UserError(
      `--tensor-parallel-size must be from 1 to ${limit} for a model with ${cause}, not ${rankCount}`,
    );
  }
  if (deterministic && tokenSplit > 1) {
    throw new UserError(
      "--deterministic cannot be used with --decode-context-parallel-size, which makes each softmax depend on the ranks",
    );
  }
  const architecture = architectureOf(config);
  if (architecture && tokenSplit > 1) {
    throw new UserError(
      `${architecture} needs each head's entries on one rank, so it cannot run with --decode-context-parallel-size`,
    );
  }
  checkTokenSplit(config, rankCount, tokenSplit);
  return splitHeads(config, rankCount).map((heads, rank) => ({
    rank,
    rankCount,
    ...heads,
    vocabulary: alignedPart(config.vocabularySize, rankCount, rank),
    tokenSplit: { index: rank % tokenSplit, count: tokenSplit },
    deterministic,
  }));
}
