import { type AttentionConfig, type ModelConfig, rotarySize, type VirtualAttention } from "./config.ts";
import { entryBytes, type PoolType } from "./entry-bytes.ts";
import type { Shard } from "./shard-plan.ts";

/** Page lists with entries of one width: one list per head. */
export interface CachePlane {
  heads: number;
  width: number;
}

/** Layers that keep the same tokens, and so take and release their blocks together. */
export interface CacheGroup {
  window?: number;
  layers: number[];
}

/** The group that sees the whole context, if there is one, comes first. */
export function cacheGroups({ layers }: ModelConfig): CacheGroup[] {
  const windows = [...new Set(layers.map(({ attention }) => attention.window ?? 0))].sort((a, b) => a - b);
  return windows.map((window) => ({
    window: window || undefined,
    layers: layers.flatMap(({ attention }, layer) => ((attention.window ?? 0) === window ? [layer] : [])),
  }));
}

/** The entries that one query head reads over the first `length` tokens. */
export function readsInWindow(length: number, window: number): number {
  const growing = Math.min(length, window);
  return (growing * (growing + 1)) / 2 + (length - growing) * growing;
}

/** Virtual heads are needed whole, so a rank with few real heads does better to keep those, which round differently. */
export function cachesVirtualHeads({ keyHeads, valueHeads }: VirtualAttention, shard: Shard): boolean {
  return shard.deterministic || keyHeads + valueHeads < 2 * shard.cacheHeads.count;
}

/** What a rank keeps of each token in one layer. A second plane holds the rotary key that its heads share. */
export function cachePlanes(config: ModelConfig, attention: AttentionConfig, shard: Shard): CachePlane[] {
  const heads = shard.cacheHeads.count;
  if (attention.kind === "input") return [{ heads, width: config.hiddenSize }];
  if (attention.kind === "virtual" && cachesVirtualHeads(attention, shard)) {
    return [{ heads: 1, width: (attention.keyHeads + attention.valueHeads) * attention.headSize }];
  }
  if (attention.kind === "grouped" || attention.kind === "virtual") return [{ heads, width: 2 * attention.headSize }];
  const width = attention.kind === "tied" ? attention.headSize : attention.latentSize;
  if (attention.privateRotaryKeys || config.cacheHeads === 1) return [{ heads, width: width + rotarySize(attention) }];
  return [
    { heads, width },
    { heads: 1, width: rotarySize(attention) },
  ];
}

export function poolTypeOf({ exact, int8Kv }: { exact: boolean; int8Kv?: boolean }): PoolType {
  if (int8Kv) return "int8";
  return exact ? "float32" : "bfloat16";
}

/** For each layer, a rank's bytes per token of the context: with a token split, the average over the tokens. */
export function kvBytesPerToken(config: ModelConfig, shard: Shard, type: PoolType): number[] {
  return config.layers.map(({ attention }) => {
    const planes = cachePlanes(config, attention, shard);
    return planes.reduce((sum, { heads, width }) => sum + heads * entryBytes(type, width), 0) / shard.tokenSplit.count;
  });
}

/** The pages in one block of each cache group, on one rank. */
export function pagesPerBlock(config: ModelConfig, shard: Shard): number[] {
  return cacheGroups(config).map(({ layers }) =>
    layers
      .flatMap((layer) => cachePlanes(config, config.layers[layer].attention, shard))
      .reduce((sum, { heads }) => sum + heads, 0),
  );
}
