import { UserError } from "../../common/errors.ts";
import { cacheGroups, cachePlanes, pagesPerBlock, poolKey } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import type { TierLimits } from "../scheduler/residency.ts";
import type { EngineOptions } from "./engine.ts";

export interface TierSizes extends TierLimits {
  hostBlocks: number;
  /** Over all tiers. */
  poolBlocks: number;
}

/** A rank keeps about 100 bytes for each page that it has in Redis, so there is a limit beyond the longest request. */
const MOST_REDIS_PAGES = 2 ** 22;

export const offloads = ({ kvOffloadingSize, kvRedisUrl }: EngineOptions) => Boolean(kvOffloadingSize || kvRedisUrl);

/** Each width of entry has a pool of its own, so the width that the fewest layers share sets this. */
function layersPerPool(config: ModelConfig, shard: Shard): number {
  const layers = cacheGroups(config)
    .flatMap((group) => group.layers)
    .map((layer) => cachePlanes(config, config.layers[layer].attention, shard));
  const ratios = [...new Set(layers.flat().map(poolKey))].map((key) => {
    const lists = layers.map((planes) =>
      planes.reduce((sum, plane) => sum + (poolKey(plane) === key ? plane.heads : 0), 0),
    );
    return lists.reduce((sum, count) => sum + count) / Math.max(...lists);
  });
  return Math.min(...ratios);
}

/** `blockBytes` are over all the ranks, as `--kv-offloading-size` is. */
export function planTiers(
  config: ModelConfig,
  shards: Shard[],
  options: EngineOptions,
  {
    deviceBlocks,
    blockBytes,
    blocksPerSequence,
    onGpu,
  }: { deviceBlocks: number; blockBytes: number; blocksPerSequence: number; onGpu: boolean },
): TierSizes {
  const { kvOffloadingSize = 0, kvRedisUrl, maxNumSeqs } = options;
  const hostBlocks = Math.floor((kvOffloadingSize * 2 ** 30) / blockBytes);
  if (kvOffloadingSize > 0 && hostBlocks < 2) {
    throw new UserError(
      `--kv-offloading-size ${kvOffloadingSize} GiB is less than two blocks, which take ${2 * blockBytes} bytes`,
    );
  }
  // Two full tiers could not trade pages, so a block of the host stays spare.
  const localBlocks = deviceBlocks + Math.max(0, hostBlocks - 1);
  const mostPages = Math.max(
    ...shards.map((shard) => pagesPerBlock(config, shard).reduce((sum, pages) => sum + pages)),
  );
  const redisBlocks = Math.max(
    blocksPerSequence,
    Math.min(maxNumSeqs * blocksPerSequence, Math.floor(MOST_REDIS_PAGES / mostPages)),
  );
  return {
    deviceBlocks,
    hostBlocks,
    localBlocks,
    poolBlocks: localBlocks + (kvRedisUrl ? redisBlocks : 0),
    layerBlocks: Math.floor(deviceBlocks * Math.min(...shards.map((shard) => layersPerPool(config, shard)))),
    // A GPU computes a token's KV sooner than Redis can return it. A CPU takes several times as long.
    swapsToRedis: !onGpu,
  };
}
