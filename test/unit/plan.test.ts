import { describe, expect, test } from "vitest";
import { type PlanFlags, planModel } from "../../cli/plan/figures.ts";
import { formatPlan } from "../../cli/plan/report.ts";
import { openCheckpoint, openDescription } from "../../common/checkpoint/open.ts";
import { tensorBytes } from "../../common/checkpoint/placement.ts";
import { fixturePath, refusal, scratchFile } from "../support/checkpoint-files.ts";
import { gqa, gta, latent, TABLE_4, type Variant, variantsOf } from "../support/paper-shapes.ts";
import { DEEPSEEK_V3, GEMMA_3_4B } from "../support/published-configs.ts";

const GIB = 2 ** 30;
const DEFAULTS: PlanFlags = {
  tensorParallelSize: 1,
  decodeContextParallelSize: 1,
  dtype: "auto",
  blockSize: 16,
  maxNumBatchedTokens: 512,
};

const described = (config: object) => openDescription(scratchFile("config.json", JSON.stringify(config)));
const plan = async (config: object, flags: Partial<PlanFlags> = {}) =>
  planModel(await described(config), { ...DEFAULTS, ...flags });

function fullestRank(config: object, rankCounts: number[]): Promise<number[]> {
  return Promise.all(
    rankCounts.map(async (tensorParallelSize) => {
      const { ranks } = await plan(config, { tensorParallelSize });
      return Math.max(...ranks.map((rank) => rank.kv_bytes_per_token_per_layer));
    }),
  );
}

describe.each<[Variant, number[], number[]]>([
  ["MHA", [4096, 2048], [64, 32, 16, 8]],
  ["GQA", [1024, 512], [16, 8, 4, 2]],
  ["MQA", [256, 256], [2, 2, 2, 2]],
  ["GTA", [576, 320], [8.5, 4.5, 2.5, 1.5]],
  ["GLA", [576, 320], [4.5, 2.5, 2.5, 2.5]],
  ["MLA", [576, 576], [4.5, 4.5, 4.5, 4.5]],
])("%s caches what the paper says", (variant, table22, table26) => {
  test("in Table 4", async () => {
    expect(await fullestRank(TABLE_4.configs[variant], [1, 2, 4])).toEqual(TABLE_4.bytes[variant]);
  });

  test("in Table 22", async () => {
    expect(await fullestRank(variantsOf({ h: 16, d: 64, r: 32 }, 4)[variant], [1, 2])).toEqual(table22);
  });

  test("in Table 26, which counts in heads", async () => {
    const bytes = await fullestRank(variantsOf({ h: 32, d: 128, r: 64 }, 8)[variant], [1, 2, 4, 8]);
    expect(bytes.map((count) => count / 2 / 128)).toEqual(table26);
  });
});

const SMOL = { h: 9, d: 64, r: 32 };

test.each([
  ["GQA", [768, 512, 256], gqa(SMOL, 3)],
  ["GLA-3", [576, 384, 192], latent(SMOL, 3, 64, { private_rotary_keys: true })],
  ["GTA-3", [448, 320, 192], gta(SMOL, 3)],
  ["MLA", [512, 512, 512], latent({ ...SMOL, r: 64 }, 1, 192)],
  ["lossless MLA", [768, 768, 768], latent({ ...SMOL, r: 192 }, 1, 192)],
])("SmolLM2 as %s caches %j bytes on 1, 2 and 3 ranks", async (_, bytes, config) => {
  expect(await fullestRank(config, [1, 2, 3])).toEqual(bytes);
});

const MEDIUM = { h: 16, d: 64, r: 32 };

test.each([
  ["MHA", 433.77, 2736, gqa(MEDIUM, 16)],
  ["GLA-2", 433.89, 3152, latent(MEDIUM, 2, 128)],
  ["GLA_q-2", 433.89, 3280, latent(MEDIUM, 2, 128, { sliced_query_latent: true })],
  ["MLA", 433.55, 3062, latent(MEDIUM, 1, 256)],
  ["GTA-4", 433.57, 3320, gta(MEDIUM, 4)],
])("%s has Table 7's %d million parameters", async (_, millions, intermediate_size, config) => {
  const sizes = { vocab_size: 128_256, hidden_size: 1024, num_hidden_layers: 24, intermediate_size };
  const { parameters } = await plan({ ...config, ...sizes, tie_word_embeddings: true });
  expect(parameters / 1e6).toBeCloseTo(millions, 2);
});

test.each<[Variant, number, number, number]>([
  ["GQA", 4, 1, 1],
  ["GQA", 8, 1, 2],
  ["GQA", 8, 2, 1],
  ["GLA", 2, 1, (2 * 640) / 1152],
  ["MLA", 4, 1, 4],
  ["MLA", 4, 2, 2],
])("%s on %d ranks, tokens split by %d, is duplicated %d times", async (variant, ranks, split, copies) => {
  const flags = { tensorParallelSize: ranks, decodeContextParallelSize: split };
  expect((await plan(TABLE_4.configs[variant], flags)).kv_duplication).toBe(copies);
});

test.each(["deepseek-v3.gguf", "deepseek-v2", "k-quants.gguf"])("one rank holds every byte of %s", async (name) => {
  const path = fixturePath(`families/${name}`);
  const stored = [...(await openCheckpoint(path)).tensors.values()].reduce((sum, one) => sum + tensorBytes(one), 0);
  expect(planModel(await openDescription(path), DEFAULTS).ranks[0].weight_bytes).toBe(stored);
});

describe("DeepSeek-V3 from its config", () => {
  test("has 671 billion parameters, nearly all of one byte", async () => {
    const { parameters, ranks } = await plan(DEEPSEEK_V3);
    // What transformers counts, and the 58 layers' routing biases.
    expect(parameters).toBe(671_026_404_352 + 58 * 256);
    const twoByteValues = 2 * 129_280 * 7168 + 58 * 256 * 7168;
    expect(ranks[0].weight_bytes / (parameters + twoByteValues)).toBeCloseTo(1 + 4 / 128 ** 2, 4);
  });

  test.each([8, 16, 128])("copies its cache to %d ranks, unless they split the tokens", async (ranks) => {
    const copied = await plan(DEEPSEEK_V3, { tensorParallelSize: ranks });
    expect(copied.kv_duplication).toBe(ranks);
    expect(copied.ranks[ranks - 1]).toMatchObject({ cache_heads: [0], kv_bytes_per_token: 61 * 1152 });
    const split = await plan(DEEPSEEK_V3, { tensorParallelSize: ranks, decodeContextParallelSize: ranks });
    expect(split.kv_duplication).toBe(1);
    expect(split.ranks[0].kv_bytes_per_token_per_layer).toBe(1152 / ranks);
  });

  test("fits 16 ranks of 64 GiB, and not 8", async () => {
    const fitting = await plan(DEEPSEEK_V3, { tensorParallelSize: 16, memory: 64 * GIB });
    expect(fitting.memory?.max_context).toBe(163_840);
    const tight = await plan(DEEPSEEK_V3, { tensorParallelSize: 8, memory: 64 * GIB });
    expect(tight.memory).toEqual({ kv_pool_bytes: 0, kv_pool_tokens: 0, max_context: 0 });
    expect(formatPlan((await described(DEEPSEEK_V3)).config, tight)).toMatch(/671B parameters.*fits: none/s);
  });

  test("cannot be served in FP8", async () => {
    const path = scratchFile("config.json", JSON.stringify(DEEPSEEK_V3));
    expect(await refusal(openCheckpoint(path))).toMatch(/quantization_config \("fp8"\) is not supported/);
  });
});

describe("the context that fits", () => {
  test("is set by the fullest rank, in whole blocks", async () => {
    const weights = (await plan(gqa(SMOL, 3), { tensorParallelSize: 2 })).ranks[0].weight_bytes;
    const { memory } = await plan(gqa(SMOL, 3), { tensorParallelSize: 2, memory: weights + 100 * 512 });
    expect(memory).toEqual({ kv_pool_bytes: 96 * 512, kv_pool_tokens: 96, max_context: 96 });
  });

  test("charges a windowed layer for its window, a step and a block of slack", async () => {
    const [rank] = (await plan(GEMMA_3_4B)).ranks;
    expect(rank.kv_bytes_per_context).toBe(4096 * (5 * 131_072 + 29 * 1024));
    const poolTokens = 4096;
    const { memory } = await plan(GEMMA_3_4B, { memory: rank.weight_bytes + poolTokens * 34 * 4096 });
    const leftForFullLayers = 34 * poolTokens - 29 * (1024 + 512 + 16);
    expect(memory?.max_context).toBe(16 * Math.floor(leftForFullLayers / 5 / 16));
  });
});
