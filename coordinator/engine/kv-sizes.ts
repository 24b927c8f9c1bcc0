import { architectureOf } from "../../common/model/architectures/config.ts";
import { stateBytes } from "../../common/model/architectures/state.ts";
import { cacheGroups, cachePlanes, poolTypeOf, streamBytesPerToken } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { usesElAttention, withoutElAttention } from "../../common/model/el-attention.ts";
import { entryBytes, type PoolType } from "../../common/model/entry-bytes.ts";
import { planShards, type Shard } from "../../common/model/shard-plan.ts";
import type { KvSizes } from "../scheduler/kv-meter.ts";
import type { EngineOptions } from "./engine.ts";

const total = (values: readonly number[]) => values.reduce((sum, value) => sum + value, 0);

/** Every token's keys and values, once in each layer that has a cache. */
function plainSizes(config: ModelConfig, rankCount: number, blockTokens: number, type: PoolType): KvSizes["plain"] {
  const layers = [...new Set(cacheGroups(config).flatMap(({ layers }) => layers))];
  const bytes = planShards(config, rankCount).flatMap((shard) =>
    layers.map((layer) => {
      const [{ heads, width }] = cachePlanes(config, config.layers[layer].attention, shard);
      return heads * entryBytes(type, width);
    }),
  );
  return { layers: layers.length, blockBytes: blockTokens * total(bytes) };
}

export function kvSizes(config: ModelConfig, shards: Shard[], options: EngineOptions): KvSizes {
  const type = poolTypeOf(options);
  const blockTokens = options.blockSize * options.decodeContextParallelSize;
  const byRank = shards.map((shard) => streamBytesPerToken(config, shard, type));
  const bytesOf = (layer: number) => blockTokens * total(byRank.map((bytes) => bytes[layer]));
  const countsReads = architectureOf(config) !== undefined;
  const isUnusual = usesElAttention(config) || countsReads;
  return {
    queryHeads: config.queryHeads,
    blockBytes: cacheGroups(config).map(({ layers }) => total(layers.map(bytesOf))),
    plain: isUnusual ? plainSizes(withoutElAttention(config), shards.length, blockTokens, type) : undefined,
    countsReads,
    stateBytes: total(shards.map((shard) => stateBytes(config, shard, type))),
  };
}
