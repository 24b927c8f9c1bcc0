import type { Logger } from "pino";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { contentDigestOf } from "../../common/checkpoint/content-digest.ts";
import { fingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { readManifest } from "../../common/installation.ts";
import { cacheGroups, poolTypeOf } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { planShards, type Shard } from "../../common/model/shard-plan.ts";
import { DEFAULT_COLLECTIVE_TIMEOUT_SECONDS } from "../../common/ranks/settings.ts";
import { listNames, sharedKeyPrefix } from "../../common/redis/page-keys.ts";
import type { Loaded, Offloading } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { Scheduler } from "../scheduler/scheduler.ts";
import { kvSizes } from "./capacity.ts";
import { DEFAULT_REDIS_TIMEOUT_SECONDS, type Engine, type EngineOptions } from "./engine.ts";
import { PoolAudit } from "./pool-audit.ts";
import { capacityBeforeLoading, capacityOfRanks } from "./rank-memory.ts";
import { Replica } from "./replica.ts";
import { offloads } from "./tier-sizes.ts";
import { untilStarted } from "./until-started.ts";

/** A rank may wait for Redis to return, for earlier writes and for its own, while the others wait for it. */
const REDIS_WAITS = 3;

async function offloadingFor(checkpoint: Checkpoint, options: EngineOptions): Promise<Offloading> {
  const { kvRedisUrl = "", kvRedisTimeout = DEFAULT_REDIS_TIMEOUT_SECONDS, kvPrefetch = true } = options;
  const model = kvRedisUrl && fingerprintOf(checkpoint) + (await contentDigestOf(checkpoint));
  return {
    prefetch: kvPrefetch,
    redisUrl: kvRedisUrl,
    redisTimeoutMs: Math.round(1000 * kvRedisTimeout),
    sharedKeyPrefix: sharedKeyPrefix(model, poolTypeOf(options), options.exact),
  };
}

async function openPrefixes(config: ModelConfig, shards: Shard[], offloading: Offloading, logger: Logger) {
  const { RemotePrefixes } = await import("./remote-prefixes.ts");
  const [layer] = cacheGroups(config)[0].layers;
  const lists = new Set(shards.map((shard) => listNames(config, layer, shard)[0]));
  return RemotePrefixes.open(
    offloading.redisUrl,
    offloading.redisTimeoutMs,
    offloading.sharedKeyPrefix,
    [...lists],
    logger,
  );
}

/**
 * Starts local ranks and resolves when they can serve. They get their assignment through this event loop.
 * With `options.workers`, resolves as soon as it is listening for them, at `workerAddress`.
 */
export async function startEngine(
  checkpoint: Checkpoint,
  options: EngineOptions,
  logger: Logger,
): Promise<Engine & { workerAddress?: string }> {
  const { config } = checkpoint;
  const { workers, devices = ["cpu"], collectiveTimeout = DEFAULT_COLLECTIVE_TIMEOUT_SECONDS } = options;
  const shards = planShards(config, options.tensorParallelSize, options.decodeContextParallelSize);
  let capacity = capacityBeforeLoading(checkpoint, shards, options);
  const planPool = (ranks: Loaded[]) => {
    capacity = capacityOfRanks(checkpoint, shards, options, ranks, logger);
    const { poolBlocks, tiers } = capacity;
    const limits = {
      ...options,
      groups: cacheGroups(config),
      poolBlocks,
      tiers,
      sizes: kvSizes(config, shards, options),
    };
    const pool = {
      blocks: poolBlocks,
      deviceBlocks: tiers?.deviceBlocks ?? poolBlocks,
      hostBlocks: tiers?.hostBlocks ?? 0,
    };
    return { pool, scheduler: new Scheduler(limits) };
  };

  const offloading = offloads(options) ? await offloadingFor(checkpoint, options) : undefined;
  const prefixes =
    offloading?.redisUrl && options.enablePrefixCaching
      ? await openPrefixes(config, shards, offloading, logger)
      : undefined;
  const replica = new Replica(planPool, shards, new PoolAudit(config, shards), logger, prefixes);
  const address = await replica
    .launch({
      workers,
      devices,
      version: readManifest().version,
      modelPath: checkpoint.path,
      modelFingerprint: workers ? fingerprintOf(checkpoint) : "",
      assignment: {
        rankCount: shards.length,
        threads: options.threads ?? 0,
        exact: options.exact,
        int8Kv: options.int8Kv ?? false,
        blockSize: options.blockSize,
        tokenSplit: options.decodeContextParallelSize,
        maxBatchedTokens: options.maxNumBatchedTokens,
        maxSequences: options.maxNumSeqs,
        collectiveTimeoutMs:
          collectiveTimeout * 1000 + (offloading?.redisUrl ? REDIS_WAITS * offloading.redisTimeoutMs : 0),
        offloading,
      },
    })
    .catch(async (error) => {
      await replica.close();
      throw error;
    });
  const engine: Engine & { workerAddress?: string } = {
    workerAddress: workers && address,
    get maxModelLen() {
      return capacity.maxModelLen;
    },
    get lengthLimitedBy() {
      return capacity.lengthLimitedBy;
    },
    unplaced: 0,
    generate: (request, signal) => replica.generate(request, signal),
    status: () => [replica.status()],
    onStateChange: (listener) => replica.onStateChange(listener),
    close: () => replica.close(),
  };
  if (!workers) await untilStarted(engine);
  return engine;
}
