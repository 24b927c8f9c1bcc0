// Turns what ranks report of their memory into the size of their pools.
import type { Logger } from "pino";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { UserError } from "../../common/errors.ts";
import { usableMemoryBytes } from "../../common/memory.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import type { GpuMemory, Loaded } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { type Capacity, planCapacity } from "./capacity.ts";
import { DEFAULT_GPU_MEMORY_UTILIZATION, type EngineOptions } from "./engine.ts";
import { kvSizes } from "./kv-sizes.ts";

/** Steps take their working space after the pool exists, and cuBLAS and NCCL load more as they go. */
const gpuReserve = (totalBytes: number) => Math.min(2 ** 30, totalBytes / 20);

const mebibytes = (bytes: number) => `${Math.floor(bytes / 2 ** 20)} MiB`;

/** The best that the ranks could report, so that settings which can never work are refused before a long load. */
export function capacityBeforeLoading(checkpoint: Checkpoint, shards: Shard[], options: EngineOptions): Capacity {
  if (!options.workers && !options.devices?.includes("cuda")) {
    return planCapacity(checkpoint, shards, options, usableMemoryBytes());
  }
  const unlimited = Number.POSITIVE_INFINITY;
  return planCapacity(checkpoint, shards, { ...options, maxNumSeqs: 1 }, unlimited, unlimited);
}

/** The pool that the fullest GPU has room for. */
function gpuRoom(gpus: GpuMemory[], options: EngineOptions): number {
  const { kvCacheMemoryBytes, gpuMemoryUtilization = DEFAULT_GPU_MEMORY_UTILIZATION } = options;
  const rooms = gpus.map((gpu) => {
    const total = Number(gpu.totalBytes);
    const spare = Number(gpu.freeBytes) - gpuReserve(total);
    return kvCacheMemoryBytes === undefined
      ? Math.min(spare, gpuMemoryUtilization * total - Number(gpu.ownBytes))
      : spare;
  });
  const room = Math.min(...rooms);
  if (room >= (kvCacheMemoryBytes ?? 1)) return room;
  const rank = rooms.indexOf(room);
  const [free, total] = [gpus[rank].freeBytes, gpus[rank].totalBytes].map((bytes) => mebibytes(Number(bytes)));
  const found = `after its weights, the GPU of rank ${rank} has ${free} of ${total} free`;
  throw new UserError(
    kvCacheMemoryBytes === undefined
      ? `${found}, which leaves no KV cache at --gpu-memory-utilization ${gpuMemoryUtilization}; raise it, or use more ranks`
      : `${found}, which after working space is less than --kv-cache-memory-bytes ${kvCacheMemoryBytes}`,
  );
}

export function capacityOfRanks(
  checkpoint: Checkpoint,
  shards: Shard[],
  options: EngineOptions,
  ranks: Loaded[],
  logger: Logger,
): Capacity {
  const gpus = ranks.flatMap(({ gpu }) => gpu ?? []);
  const room = gpus.length > 0 ? gpuRoom(gpus, options) : undefined;
  // As if every rank had no more of its host's memory than the one with the least.
  const memoryBytes = ranks.length * Math.min(...ranks.map(({ hostBytes }) => Number(hostBytes)));
  const capacity = planCapacity(checkpoint, shards, options, room ?? memoryBytes, room);
  if (capacity.lengthLimitedBy === "pool") {
    const flag = room && !options.kvCacheMemoryBytes ? "--gpu-memory-utilization" : "--kv-cache-memory-bytes";
    logger.warn(`the KV pool limits a request to ${capacity.maxModelLen} tokens; raise ${flag} for more`);
  }
  if (!room && (options.kvCacheMemoryBytes ?? 0) * ranks.length > memoryBytes) {
    logger.warn("--kv-cache-memory-bytes over all ranks exceeds the memory; a worker may be killed as its pool fills");
  }
  const { stateBytes = 0, blockBytes } = kvSizes(checkpoint.config, shards, options);
  if (!room && stateBytes > 0) {
    const poolBytes =
      (capacity.tiers?.localBlocks ?? capacity.poolBlocks) * blockBytes.reduce((sum, bytes) => sum + bytes);
    const weightBytes = ranks.reduce((sum, rank) => sum + Number(rank.weightBytes), 0);
    const fitting = Math.max(0, Math.floor((memoryBytes - weightBytes - poolBytes) / stateBytes));
    if (fitting < options.maxNumSeqs) {
      logger.warn(
        `the memory holds the state of ${fitting} sequences, so a worker may be killed under load; lower --max-num-seqs from ${options.maxNumSeqs}`,
      );
    }
  }
  return capacity;
}
