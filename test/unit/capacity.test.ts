import { describe, expect, test } from "vitest";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { UserError } from "../../common/errors.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { planCapacity } from "../../coordinator/engine/capacity.ts";
import type { EngineOptions } from "../../coordinator/engine/engine.ts";
import { engineOptions, shapeOnlyCheckpoint } from "../support/engine-inputs.ts";

/** 16 tokens of 16-bit keys and values for one head of 64, in 30 layers. */
const HEAD_BLOCK_BYTES = 122_880;

function capacity(overrides: Partial<EngineOptions>, memoryBytes = 64e9, checkpoint = shapeOnlyCheckpoint) {
  const options = engineOptions(overrides);
  const shards = planShards(checkpoint.config, options.tensorParallelSize, options.decodeContextParallelSize);
  return planCapacity(checkpoint, shards, options, memoryBytes);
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

test("ranks that split the tokens of a head hold twice the context of ranks that copy it", () => {
  const options = { tensorParallelSize: 6, kvCacheMemoryBytes: 100 * HEAD_BLOCK_BYTES };
  expect(capacity(options)).toMatchObject({ poolBlocks: 100, maxModelLen: 1600 });
  expect(capacity({ ...options, decodeContextParallelSize: 2 })).toMatchObject({ poolBlocks: 100, maxModelLen: 3200 });
});

describe("windows", () => {
  function withLayers(changeOf: (layer: number) => { window?: number; headSize?: number }): Checkpoint {
    const { config } = shapeOnlyCheckpoint;
    const layers = config.layers.map(({ attention, mlp }, at) => ({
      attention: { ...attention, ...changeOf(at) },
      mlp,
    }));
    return { ...shapeOnlyCheckpoint, config: { ...config, layers } };
  }
  const fiveInSix = withLayers((layer) => (layer % 6 === 5 ? {} : { window: 128 }));
  const everyLayer = withLayers(() => ({ window: 128 }));
  const pool = (blocks: number) => ({ kvCacheMemoryBytes: blocks * 3 * HEAD_BLOCK_BYTES });

  // A window of 128 and a chunk of 64 span 191 positions, which touch at most 13 blocks.
  test("the layers that see everything get what the windows leave", () => {
    expect(capacity(pool(50), 64e9, fiveInSix).maxModelLen).toBe((16 * (50 * 30 - 13 * 25)) / 5);
    expect(capacity({ maxNumSeqs: 1 }, 64e9, fiveInSix).poolBlocks).toBe(Math.ceil((512 * 5 + 13 * 25) / 30));
    expect(() => capacity({ ...pool(50), maxModelLen: 8192 }, 64e9, fiveInSix)).toThrow(/3760 tokens .* 35758080/);
  });

  test("with a window in every layer, a pool that holds a window and a chunk holds any context", () => {
    expect([12, 13].map((blocks) => capacity(pool(blocks), 64e9, everyLayer).maxModelLen)).toEqual([192, 8192]);
    expect(capacity({ maxNumSeqs: 4 }, 64e9, everyLayer).poolBlocks).toBe(52);
  });

  test("groups whose layers differ in size are refused", () => {
    const uneven = withLayers((layer) => (layer === 0 ? { window: 128, headSize: 32 } : {}));
    expect(() => capacity({}, 64e9, uneven)).toThrow("same bytes per token");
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
