import type { Logger } from "pino";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { availableCores } from "../../common/cores.ts";
import { cacheGroups } from "../../common/model/cache-layout.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { Scheduler } from "../scheduler/scheduler.ts";
import { planCapacity, usableMemoryBytes } from "./capacity.ts";
import type { Engine, EngineOptions } from "./engine.ts";
import { PoolAudit } from "./pool-audit.ts";
import { Replica } from "./replica.ts";

const COLLECTIVE_TIMEOUT_MS = 60_000;

/** Starts local workers and resolves when they can serve. They get their assignment through this event loop. */
export async function startEngine(checkpoint: Checkpoint, options: EngineOptions, logger: Logger): Promise<Engine> {
  const { config } = checkpoint;
  const shards = planShards(config, options.tensorParallelSize, options.decodeContextParallelSize);
  const memoryBytes = usableMemoryBytes();
  const { poolBlocks, maxModelLen, lengthLimitedBy } = planCapacity(checkpoint, shards, options, memoryBytes);
  if (lengthLimitedBy === "pool") {
    logger.warn(`the KV pool limits a request to ${maxModelLen} tokens; raise --kv-cache-memory-bytes for more`);
  }
  if ((options.kvCacheMemoryBytes ?? 0) * shards.length > memoryBytes) {
    logger.warn("--kv-cache-memory-bytes over all ranks exceeds the memory; a worker may be killed as its pool fills");
  }

  const scheduler = new Scheduler({ ...options, groups: cacheGroups(config), poolBlocks });
  const replica = new Replica(scheduler, shards, new PoolAudit(config, shards), logger);
  await replica.start({
    modelPath: checkpoint.path,
    rankCount: shards.length,
    threads: options.threads ?? Math.max(1, Math.floor(availableCores() / shards.length)),
    exact: options.exact,
    blockSize: options.blockSize,
    poolBlocks,
    tokenSplit: options.decodeContextParallelSize,
    maxBatchedTokens: options.maxNumBatchedTokens,
    maxSequences: options.maxNumSeqs,
    collectiveTimeoutMs: COLLECTIVE_TIMEOUT_MS,
  });
  return {
    maxModelLen,
    lengthLimitedBy,
    generate: (request, signal) => replica.generate(request, signal),
    status: () => [replica.status()],
    onStateChange: (listener) => replica.onStateChange(listener),
    close: () => replica.close(),
  };
}
