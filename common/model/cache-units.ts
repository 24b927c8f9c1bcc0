// A unit is the cache heads of a layer that must keep the same tokens: one head, or all when they share part of an entry.
import type { ModelConfig } from "./config.ts";
import type { Range, Shard } from "./shard-plan.ts";

/** The layers that see the whole context, which are those that policies act on. */
export function globalLayers({ layers }: ModelConfig): number[] {
  return layers.flatMap(({ attention }, layer) => (attention.window ? [] : [layer]));
}

export function unitCount({ layers, cacheHeads }: ModelConfig, layer: number): number {
  const { attention } = layers[layer];
  const headsStandAlone =
    attention.kind === "grouped" || ("privateRotaryKeys" in attention && attention.privateRotaryKeys);
  return headsStandAlone ? cacheHeads : 1;
}

/** The units that a rank holds, whole or in part. */
export function unitsOn(config: ModelConfig, layer: number, shard: Shard): Range {
  return unitCount(config, layer) === 1 ? { start: 0, count: 1 } : shard.cacheHeads;
}
