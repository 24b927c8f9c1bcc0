import type { Logger } from "pino";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { fingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { readManifest } from "../../common/installation.ts";
import { cacheGroups } from "../../common/model/cache-layout.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { DEFAULT_COLLECTIVE_TIMEOUT_SECONDS } from "../../common/ranks/settings.ts";
import type { Loaded } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { Scheduler } from "../scheduler/scheduler.ts";
import { kvSizes } from "./capacity.ts";
import type { Engine, EngineOptions } from "./engine.ts";
import { PoolAudit } from "./pool-audit.ts";
import { capacityBeforeLoading, capacityOfRanks } from "./rank-memory.ts";
import { Replica } from "./replica.ts";
import { untilStarted } from "./until-started.ts";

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
    const { poolBlocks } = capacity;
    const limits = { ...options, groups: cacheGroups(config), poolBlocks, sizes: kvSizes(config, shards, options) };
    return { poolBlocks, scheduler: new Scheduler(limits) };
  };

  const replica = new Replica(planPool, shards, new PoolAudit(config, shards), logger);
  const address = await replica.launch({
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
      collectiveTimeoutMs: collectiveTimeout * 1000,
    },
  });
  const engine: Engine & { workerAddress?: string } = {
    workerAddress: workers && address,
    get maxModelLen() {
      return capacity.maxModelLen;
    },
    get lengthLimitedBy() {
      return capacity.lengthLimitedBy;
    },
    generate: (request, signal) => replica.generate(request, signal),
    status: () => [replica.status()],
    onStateChange: (listener) => replica.onStateChange(listener),
    close: () => replica.close(),
  };
  if (!workers) await untilStarted(engine);
  return engine;
}
