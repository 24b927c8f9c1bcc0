import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { storedBytes } from "../../common/checkpoint/tensor.ts";
import { UserError } from "../../common/errors.ts";
import {
  cacheGroups,
  checkSharedPool,
  kvBytesPerToken,
  pagesPerBlock,
  poolTypeOf,
} from "../../common/model/cache-layout.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import { BlockGeometry } from "../scheduler/block-geometry.ts";
import type { Engine, EngineOptions } from "./engine.ts";
import { kvSizes } from "./kv-sizes.ts";
import { offloads, planTiers, type TierSizes } from "./tier-sizes.ts";

export interface Capacity extends Pick<Engine, "maxModelLen" | "lengthLimitedBy"> {
  /** Over all tiers. */
  poolBlocks: number;
  tiers?: TierSizes;
}

const DEFAULT_POOL_CAP_BYTES = 4 * 2 ** 30;
/** The default pools together take this share of the memory that weights and processes leave. */
const DEFAULT_POOL_SHARE = 0.5;
const PROCESS_OVERHEAD_BYTES = 150e6;
/** Pages are numbered in 32 bits. */
const MAX_PAGES = 2 ** 31 - 1;

function defaultPoolCap({ tensors }: Checkpoint, rankCount: number, memoryBytes: number): number {
  let left = memoryBytes - (rankCount + 1) * PROCESS_OVERHEAD_BYTES;
  for (const { type, shape } of tensors.values()) {
    const values = shape.reduce((product, size) => product * size, 1);
    left -= storedBytes(type, values);
  }
  return Math.min(DEFAULT_POOL_CAP_BYTES, (left * DEFAULT_POOL_SHARE) / rankCount);
}

const total = (values: readonly number[]) => values.reduce((sum, value) => sum + value);

/** Every rank holds the same number of blocks, so the one with the most bytes per token sets it. */
export function planCapacity(
  checkpoint: Checkpoint,
  shards: Shard[],
  options: EngineOptions,
  memoryBytes: number,
  gpuRoomBytes?: number,
): Capacity {
  const { config } = checkpoint;
  const { kvCacheMemoryBytes } = options;
  const wantedLength = options.maxModelLen ?? config.contextLength;
  if (wantedLength > config.contextLength) {
    throw new UserError(
      `--max-model-len ${wantedLength} is above the model's context of ${config.contextLength} tokens`,
    );
  }
  const groups = cacheGroups(config);
  const geometry = new BlockGeometry({ ...options, groups });
  const layerBytes = shards.map((shard) => kvBytesPerToken(config, shard, poolTypeOf(options)));
  checkSharedPool(config, shards);
  const blockBytes = Math.max(...layerBytes.map(total)) * geometry.blockTokens;
  const blocksPerSequence = Math.ceil(geometry.peakCost(0, wantedLength) / geometry.fullCost);
  const poolBytes =
    kvCacheMemoryBytes ??
    Math.min(
      options.maxNumSeqs * blocksPerSequence * blockBytes,
      gpuRoomBytes ?? defaultPoolCap(checkpoint, shards.length, memoryBytes),
    );
  const deviceBlocks = Math.floor(poolBytes / blockBytes);

  if (deviceBlocks < 1) {
    throw new UserError(
      kvCacheMemoryBytes === undefined
        ? `the model leaves no room for a KV cache in ${Math.round(memoryBytes / 2 ** 20)} MiB of memory; use a smaller model or set --kv-cache-memory-bytes`
        : `--kv-cache-memory-bytes ${kvCacheMemoryBytes} is less than one block of ${geometry.blockTokens} tokens, which takes ${blockBytes} bytes`,
    );
  }
  const maxBlocks = Math.floor(MAX_PAGES / Math.max(...shards.map((shard) => total(pagesPerBlock(config, shard)))));
  if (deviceBlocks > maxBlocks) {
    throw new UserError(`--kv-cache-memory-bytes must be at most ${maxBlocks * blockBytes} for this model`);
  }
  const sizes = {
    deviceBlocks,
    blocksPerSequence,
    blockBytes: total(kvSizes(config, shards, options).blockBytes),
    onGpu: gpuRoomBytes !== undefined,
  };
  const tiers = offloads(options) ? planTiers(config, shards, options, sizes) : undefined;
  const poolBlocks = tiers?.poolBlocks ?? deviceBlocks;
  // With tiers, slots are numbered in 32 bits too.
  if (tiers && poolBlocks * options.blockSize > maxBlocks)
    throw new UserError("--kv-offloading-size is too large for this model; lower it");

  const inAllTiers = blocksPerSequence <= poolBlocks ? wantedLength : geometry.longestFit(poolBlocks, wantedLength);
  const poolTokens = Math.min(inAllTiers, tiers ? tiers.layerBlocks * geometry.blockTokens : inAllTiers);
  if (poolTokens === wantedLength) return { poolBlocks, tiers, maxModelLen: wantedLength, lengthLimitedBy: "context" };
  if (options.maxModelLen !== undefined) {
    const remedy = tiers
      ? `raise ${poolTokens < inAllTiers ? "--kv-cache-memory-bytes, which must hold one layer of it" : "--kv-offloading-size"}`
      : `set --kv-cache-memory-bytes to at least ${blocksPerSequence * blockBytes}`;
    throw new UserError(
      `--max-model-len ${wantedLength} is above the ${poolTokens} tokens that the KV pool holds; lower it or ${remedy}`,
    );
  }
  return { poolBlocks, tiers, maxModelLen: poolTokens, lengthLimitedBy: "pool" };
}
