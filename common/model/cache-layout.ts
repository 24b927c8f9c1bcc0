import { UserError } from "../errors.ts";
import { type AttentionConfig, type ModelConfig, rotarySize, type VirtualAttention } from "./config.ts";
import { entryBytes, type PoolType } from "./entry-bytes.ts";
import type { Shard } from "./shard-plan.ts";

/** Page lists with entries of one width: one list per head. */
export interface CachePlane {
  heads: number;
  width: number;
  /** It gains an entry only once in so many tokens, and its pages are smaller by as much. */
  every?: number;
}

/** Planes with the same key share a pool. */
export const poolKey = ({ width, every = 1 }: CachePlane) => `${width}/${every}`;

/** Streams that keep the same tokens, and so take and release their blocks together. */
export interface CacheGroup {
  window?: number;
  /** The layer of each. */
  layers: number[];
}

/**
 * A stream is one set of a layer's planes, and most layers have just one. This gives the window of each, or 0.
 * All have the same planes, so that a block which one gives back will do for another.
 */
export function streamWindows(attention: AttentionConfig): number[] {
  if (attention.kind === "delta_net") return [];
  if (attention.kind !== "native_sparse" || attention.sharedKv) return [attention.window ?? 0];
  return [0, attention.localWindow, attention.compression.block];
}

/** The group that sees the whole context, if there is one, comes first. */
export function cacheGroups({ layers }: ModelConfig): CacheGroup[] {
  const streams = layers.flatMap(({ attention }, layer) =>
    streamWindows(attention).map((window) => ({ layer, window })),
  );
  const windows = [...new Set(streams.map(({ window }) => window))].sort((a, b) => a - b);
  return windows.map((window) => ({
    window: window || undefined,
    layers: streams.filter((stream) => stream.window === window).map(({ layer }) => layer),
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

/** What a rank keeps of each token in one stream. A second plane holds a shared rotary key, or compressed entries. */
export function cachePlanes(config: ModelConfig, attention: AttentionConfig, shard: Shard): CachePlane[] {
  const heads = shard.cacheHeads.count;
  if (attention.kind === "input") return [{ heads, width: config.hiddenSize }];
  if (attention.kind === "virtual" && cachesVirtualHeads(attention, shard)) {
    return [{ heads: 1, width: (attention.keyHeads + attention.valueHeads) * attention.headSize }];
  }
  if (attention.kind === "delta_net") return [];
  if (attention.kind === "thresholded") return [{ heads, width: (attention.views + 1) * attention.headSize }];
  if (attention.kind !== "tied" && attention.kind !== "latent") {
    const plane = { heads, width: 2 * attention.headSize };
    return attention.kind === "native_sparse" ? [plane, { ...plane, every: attention.compression.stride }] : [plane];
  }
  const width = attention.kind === "tied" ? attention.headSize : attention.latentSize;
  if (attention.privateRotaryKeys || config.cacheHeads === 1) return [{ heads, width: width + rotarySize(attention) }];
  return [
    { heads, width },
    { heads: 1, width: rotarySize(attention) },
  ];
}

/** A block that one cache group gives back must do for any other. */
export function checkSharedPool(config: ModelConfig, shards: readonly Shard[]): void {
  const groups = cacheGroups(config);
  if (groups.length === 1) return;
  const [first, ...others] = [...new Set(groups.flatMap(({ layers }) => layers))].sort((a, b) => a - b);
  for (const shard of shards) {
    const planesOf = (layer: number) => JSON.stringify(cachePlanes(config, config.layers[layer].attention, shard));
    const odd = others.find((layer) => planesOf(layer) !== planesOf(first));
    if (odd === undefined) continue;
    throw new UserError(
      `layers with different windows share one KV pool, so all must keep the same bytes per token, laid out alike; layers ${first} and ${odd} differ in kind, head size or compression_stride`,
    );
  }
}

export function poolTypeOf({ exact, int8Kv }: { exact: boolean; int8Kv?: boolean }): PoolType {
  if (int8Kv) return "int8";
  return exact ? "float32" : "bfloat16";
}

/** For each layer, a rank's bytes per token in one stream: with a token split, the average over the tokens. */
export function streamBytesPerToken(config: ModelConfig, shard: Shard, type: PoolType): number[] {
  const bytesOf = ({ heads, width, every = 1 }: CachePlane) => (heads * entryBytes(type, width)) / every;
  return config.layers.map(
    ({ attention }) =>
      cachePlanes(config, attention, shard).reduce((sum, plane) => sum + bytesOf(plane), 0) / shard.tokenSplit.count,
  );
}

/** The same in all of each layer's streams. */
export function kvBytesPerToken(config: ModelConfig, shard: Shard, type: PoolType): number[] {
  return streamBytesPerToken(config, shard, type).map(
    (bytes, layer) => bytes * streamWindows(config.layers[layer].attention).length,
  );
}

/** The pages in one block of each cache group, on one rank. */
export function pagesPerBlock(config: ModelConfig, shard: Shard): number[] {
  return cacheGroups(config).map(({ layers }) =>
    layers
      .flatMap((layer) => cachePlanes(config, config.layers[layer].attention, shard))
      .reduce((sum, { heads }) => sum + heads, 0),
  );
}
