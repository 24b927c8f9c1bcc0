import { expect, test } from "vitest";
import { UserError } from "../../common/errors.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { planCapacity } from "../../coordinator/engine/capacity.ts";
import type { EngineOptions } from "../../coordinator/engine/engine.ts";
import { engineOptions, shapeOnlyCheckpoint } from "../support/engine-inputs.ts";

/** 16 tokens of 16-bit keys and values for one head of 64, in 30 layers. */
const HEAD_BLOCK_BYTES = 122_880;

function capacity(overrides: Partial<EngineOptions>, memoryBytes = 64e9) {
  const options = engineOptions(overrides);
  const shards = planShards(shapeOnlyCheckpoint.config, options.tensorParallelSize);
  return planCapacity(shapeOnlyCheckpoint, shards, options, memoryBytes);
}

test("the fullest rank sets the blocks that a given memory holds", () => {
  const kvCacheMemoryBytes = 600 * HEAD_BLOCK_BYTES + 1;
  const blocks = [1, 2, 3, 4].map((ranks) => capacity({ tensorParallelSize: ranks, kvCacheMemoryBytes }).poolBlocks);
  expect(blocks).toEqual([200, 300, 600, 600]);
  expect(capacity({ exact: true, kvCacheMemoryBytes })).toEqual({
    poolBlocks: 100,
    maxModelLen: 1600,
    lengthLimitedBy: "pool",
  });
});

test("the default pool holds every sequence at full length, within 4 GiB and half the spare memory", () => {
  expect(capacity({ maxNumSeqs: 4 })).toEqual({ poolBlocks: 2048, maxModelLen: 8192, lengthLimitedBy: "context" });
  expect(capacity({ maxNumSeqs: 4, maxModelLen: 100 })).toMatchObject({ poolBlocks: 28, maxModelLen: 100 });
  expect(capacity({ maxNumSeqs: 256 }).poolBlocks).toBe(11_650);
  // 1 GB less the weights and three processes leaves 450 MB; each rank gets a quarter.
  expect(capacity({ tensorParallelSize: 2 }, 1e9).poolBlocks).toBe(457);
});

test.each<[Partial<EngineOptions>, number, RegExp]>([
  [{ maxModelLen: 8193 }, 64e9, /--max-model-len 8193 .* context of 8192/],
  [{ maxModelLen: 33, kvCacheMemoryBytes: 6 * HEAD_BLOCK_BYTES }, 64e9, /the 32 tokens .* at least 1105920/],
  [{ kvCacheMemoryBytes: 1000 }, 64e9, /less than one block .* 368640 bytes/],
  [{ kvCacheMemoryBytes: 1e16 }, 64e9, /must be at most/],
  [{}, 3e8, /no room for a KV cache/],
])("%j in %d bytes is refused", (overrides, memoryBytes, message) => {
  expect(() => capacity(overrides, memoryBytes)).toThrow(UserError);
  expect(() => capacity(overrides, memoryBytes)).toThrow(message);
});
