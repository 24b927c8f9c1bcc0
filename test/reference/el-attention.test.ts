// gpt2.test.ts compares EL-attention's outputs with transformers. Here are its other promises.
import { expect, onTestFinished, test, vi } from "vitest";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { fingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { openCheckpoint, openDescription } from "../../common/checkpoint/open.ts";
import { NO_ROPE } from "../../common/model/config.ts";
import {
  chooseElAttention,
  usesElAttention,
  withElAttention,
  withoutElAttention,
} from "../../common/model/el-attention.ts";
import { PRIVATE_KEY_PREFIX } from "../../common/redis/page-keys.ts";
import type { ServerOptions } from "../../coordinator/server.ts";
import { Program } from "../../kernels/program.ts";
import { scratchFile } from "../support/checkpoint-files.ts";
import { expectClose } from "../support/closeness.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { localEngine } from "../support/local-engine.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { startRedis } from "../support/redis.ts";
import { expectGreedy, expectWarmScores, readReference, score } from "../support/reference.ts";
import { joinUpdates, tokenRequest } from "../support/token-requests.ts";

const GPT2 = fixturePath("families/gpt2");
const reference = readReference("families/gpt2/reference.json");
/** Two layers of 64 float32 values. */
const INPUT_BYTES = 2 * 64 * 4;
const ONE_RANK = { tensorParallelSize: 1, decodeContextParallelSize: 1 };

const withEl = (checkpoint: Checkpoint) => ({ ...checkpoint, config: withElAttention(checkpoint.config) });

function withoutRope<Model extends Pick<Checkpoint, "config">>(checkpoint: Model): Model {
  const layers = checkpoint.config.layers.map(({ attention, mlp }) => ({
    attention: { ...attention, rope: NO_ROPE },
    mlp,
  }));
  return { ...checkpoint, config: { ...checkpoint.config, layers } };
}

/** A CPU in float32 always absorbs, so it is given the program of a GPU. The later chunks meet cached tokens. */
async function scoreInChunks(checkpoint: Checkpoint, maxNumBatchedTokens: number): Promise<number[]> {
  const limits = { maxNumSeqs: 1, maxNumBatchedTokens, blockSize: 5, poolBlocks: 64, enablePrefixCaching: false };
  const engine = await localEngine(checkpoint, { ...limits, device: "cuda" });
  onTestFinished(engine.close);
  const { updates } = engine.add(tokenRequest(reference.tokens, 0, { topLogprobs: 0, scorePrompt: true }));
  await engine.drain();
  return joinUpdates(updates).promptScores?.map(({ logprob }) => logprob as number) ?? [];
}

test("keys and values rebuilt from the cached inputs give transformers' scores", async () => {
  const merges = vi.spyOn(Program.prototype, "merge");
  onTestFinished(() => merges.mockRestore());
  expectClose(await scoreInChunks(withEl(await openCheckpoint(GPT2)), 61), reference.logprobs, 2e-3);
  expect(merges).toHaveBeenCalled();
});

test("query heads that share a key-value head equal ordinary attention in both forms", async () => {
  const grouped = withoutRope(await openCheckpoint(fixturePath("tiny-llama-biased")));
  const ordinary = await scoreInChunks(grouped, 512);
  for (const chunk of [7, 61]) expectClose(await scoreInChunks(withEl(grouped), chunk), ordinary, 2e-3);
});

test("auto takes it only without RoPE and where each rank then holds less", async () => {
  const described = (settings: object) => openDescription(scratchFile("config.json", JSON.stringify(settings)));
  const takes = (model: Pick<Checkpoint, "config">, placement = {}) =>
    usesElAttention(chooseElAttention(model, { elAttention: "auto", ...ONE_RANK, ...placement }).config);
  const small = await described({ model_type: "gpt2" });
  expect([1, 2, 3].map((tensorParallelSize) => takes(small, { tensorParallelSize }))).toEqual([true, false, false]);
  expect(takes(small, { tensorParallelSize: 2, decodeContextParallelSize: 2 })).toBe(true);
  expect(takes(small, { deterministic: true })).toBe(false);

  // SmolLM2's input has 576 values, and its keys and values 384.
  const sizes = {
    hidden_size: 576,
    num_attention_heads: 9,
    intermediate_size: 64,
    num_hidden_layers: 1,
    vocab_size: 64,
  };
  const grouped = await described({ model_type: "llama", ...sizes, num_key_value_heads: 3 });
  const multiHead = await described({ model_type: "llama", ...sizes });
  expect([withoutRope(grouped), multiHead, withoutRope(multiHead)].map((model) => takes(model))).toEqual([
    false,
    false,
    true,
  ]);
});

test.each([
  ["tiny-llama", "it has RoPE"],
  ["families/qwen3", "it has a norm on each key and RoPE"],
  ["variants/mla", "it has latent attention"],
])("on is refused for %s", async (model, reason) => {
  await expect(serveModel(fixturePath(model), { elAttention: "on" })).rejects.toThrow(reason);
});

test("the two layouts have different fingerprints, and a worker that joins has the stored one", async () => {
  const stored = await openCheckpoint(GPT2);
  const { config } = withEl(stored);
  expect(fingerprintOf({ ...stored, config })).not.toBe(fingerprintOf(stored));
  expect(fingerprintOf({ ...stored, config: withoutElAttention(config) })).toBe(fingerprintOf(stored));
});

async function deviceBytes(server: RealServer): Promise<number> {
  await server.expectIdle();
  const { replicas } = await (await fetch(`${server.httpAddress}/v1/cluster`)).json();
  return replicas[0].ranks[0].kv_bytes.device;
}

test.each([
  { elAttention: "off", tokenBytes: 2 * INPUT_BYTES },
  { elAttention: "auto", tokenBytes: INPUT_BYTES },
] as const)(
  "with $elAttention a token takes $tokenBytes bytes, and siblings share a prompt",
  async ({ elAttention, tokenBytes }) => {
    const plan = await runCommand([
      ...HEADSHARD,
      "plan",
      GPT2,
      "--dtype=float32",
      `--el-attention=${elAttention}`,
      "--json",
    ]);
    expect(JSON.parse(plan.stdout).ranks[0].kv_bytes_per_token).toBe(tokenBytes);

    // Room for one copy of the prompt's six blocks, and one more for each sibling.
    const server = await serveModel(GPT2, { elAttention, kvCacheMemoryBytes: (6 + 4) * 16 * tokenBytes });
    const prompt = reference.tokens.slice(0, 6 * 16 + 1);
    const fields = { prompt, max_tokens: 8, temperature: 1, ignore_eos: true, return_token_ids: true };
    const { choices } = await (await server.post("/v1/completions", { ...fields, n: 4, seed: 10 })).json();
    expect(await deviceBytes(server)).toBe(6 * 16 * tokenBytes);
    expect(server.status().preemptions).toBe(0);
    for (const [sibling, { token_ids }] of choices.entries()) {
      expect((await server.complete({ ...fields, seed: 10 + sibling, cache_salt: `${sibling}` })).tokens).toEqual(
        token_ids,
      );
    }
    expect(await server.kvUsage({ prompt, max_tokens: 1 })).toMatchObject({
      dense_bytes: 7 * 16 * 2 * INPUT_BYTES,
      held_bytes: 7 * 16 * tokenBytes,
    });
    await expectGreedy(server, reference);
  },
);

test("pages that leave a small pool are found in Redis, but only by a server with the same layout", async () => {
  const redis = await startRedis();
  const serve = (options: Partial<ServerOptions>) => serveModel(GPT2, { kvRedisUrl: redis.url, ...options });
  const [writer, reader, other] = await Promise.all([
    serve({ elAttention: "on", kvCacheMemoryBytes: 6 * 16 * INPUT_BYTES, kvOffloadingSize: 2 ** -16 }),
    serve({ elAttention: "on", tensorParallelSize: 2 }),
    serve({ elAttention: "off" }),
  ]);
  const fields = { prompt: reference.tokens, max_tokens: 1 };
  await writer.complete(fields);
  await expectWarmScores(writer, reference, [149]);
  const sharedPages = async () => (await redis.client.keys("*")).filter((key) => !key.startsWith(PRIVATE_KEY_PREFIX));
  await expect.poll(sharedPages, { timeout: 15_000 }).toHaveLength(2 * 9);
  await expectWarmScores(reader, reference, [149]);
  expect((await other.complete(fields)).cachedTokens).toBe(0);
});

/** These choose the same entries whatever form the cache has. */
const SAME_CHOICE = [
  { retention: "streaming:budget=40,interval=8" },
  { prefill: "hasa:segment=32,tail=16" },
  { prefill: "trianglemix:start=0,window=16,last=8" },
  { prefill: "top-k:budget=24", decode: "top-k:budget=24" },
];
/** These choose once for all of a layer's heads, as on MLA, or compare the cached inputs. */
const SHARED_CHOICE = [
  ...["snapkv", "h2o", "hbw-kv", "vl-cache"].map((name) => ({ retention: `${name}:budget=0.6` })),
  { retention: "crystalcache:budget=0.6,recent=16,trunk=8" },
  { retention: "chelsea:budget=64,sinks=4,recent=16,interval=8" },
  { retention: "parallelcomp:chunk=48,question=16,budget=64" },
  { prefill: "bfla:block=16,group=8,local=16,mass=0.3,stride=0,dense-below=0" },
  { prefill: "sale:block=16,key-block=16,local=16,tau=0.9,dense-below=0" },
  { prefill: "delta:block=16,tau=0.3,dense-below=0" },
  { decode: "resa:budget=48,min-blocks=3,rectify=4" },
  { decode: "double-p:dense-below=0,recent=8,cluster=8,p1=0.6,p2=0.5" },
  { decode: "attention-predictor:budget=64,local=16,history=8" },
];

test("policies act alike on one rank and two, or are refused by name", async () => {
  const [off, on, sharded] = await Promise.all([
    serveModel(GPT2),
    serveModel(GPT2, { elAttention: "on" }),
    serveModel(GPT2, { elAttention: "on", tensorParallelSize: 2 }),
  ]);
  const fields = { prompt: reference.tokens, max_tokens: 12, logprobs: 0 };
  const dense = await on.complete(fields);
  for (const policies of [...SAME_CHOICE, ...SHARED_CHOICE]) {
    const name = JSON.stringify(policies);
    const peers = SAME_CHOICE.some((same) => same === policies) ? [sharded, off] : [sharded];
    const { logprobs } = await on.complete({ ...fields, policies, cache_salt: name });
    expect(Math.max(...logprobs.map((logprob, at) => Math.abs(logprob - dense.logprobs[at]))), name).toBeGreaterThan(
      0.01,
    );
    for (const peer of peers) {
      expectClose((await peer.complete({ ...fields, policies, cache_salt: name })).logprobs, logprobs, 2e-3, name);
    }
  }
  for (const policies of [{ retention: "moa" }, { retention: "locret:positions=original" }, { decode: "top-theta" }]) {
    await expect(on.complete({ ...fields, policies })).rejects.toThrow(
      /(moa|locret|top-theta) needs .* --el-attention off/,
    );
  }
});

test("a deterministic server gives the same bits on one rank and three", async () => {
  const options = { elAttention: "on", exact: false, deterministic: true } as const;
  const alone = await serveModel(GPT2, options);
  const sharded = await serveModel(GPT2, { ...options, tensorParallelSize: 3, maxNumBatchedTokens: 7 });
  expect(await score(sharded, reference.tokens)).toEqual(await score(alone, reference.tokens));
});
