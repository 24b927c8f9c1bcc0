import { expect, test } from "vitest";
import { retentionMethods } from "../../common/policies/retention/registry.ts";
import { Generation } from "../../coordinator/generation/generation.ts";
import { copyOfFixture, patchJson } from "../support/checkpoint-files.ts";
import { expectClose } from "../support/closeness.ts";
import { type RealServer, serveModel } from "../support/real-server.ts";
import { promptOf, retentionFixture } from "../support/retention.ts";

const { modelPath, policyArtifact } = retentionFixture("tiny-llama");
const NAMES = Object.keys(retentionMethods);
/** 2 layers of 3 heads, each with a key and a value of 32. */
const [LISTS, ENTRY_VALUES] = [6, 64];
const TOKEN_BYTES = LISTS * ENTRY_VALUES * 4;

function withContext(length: number): string {
  const folder = copyOfFixture("tiny-llama");
  patchJson(folder, "config.json", { max_position_embeddings: length });
  return folder;
}

test("evicted pages go back to the pool and admit more requests", async () => {
  const [length, maxTokens] = [4096, 160];
  const kvCacheMemoryBytes = 4 * (length + maxTokens) * LISTS * ENTRY_VALUES * 2;
  // Steps so long that the last prompt is computed before the first reply ends.
  const options = { kvCacheMemoryBytes, exact: false, threads: 1, maxNumBatchedTokens: 4096 };
  const server = await serveModel(withContext(8192), options);
  const heldPages = () => server.status().ranks.reduce((sum, { pages }) => sum + pages.held, 0);
  const requestFor = (seed: number) => ({
    prompts: [{ kind: "tokens" as const, tokens: promptOf(length, seed) }],
    maxTokens,
    ignoreEos: true,
    sampling: { temperature: 0 },
    policies: { retention: "snapkv:budget=0.25" },
  });
  const start = (seed: number) => Generation.start(server.model, requestFor(seed), new AbortController().signal);

  const heldWhileDecoding: number[] = [];
  await (await start(0)).stream(({ usage }) => {
    if (usage.completionTokens === 10) heldWhileDecoding.push(heldPages());
  });
  expect(heldWhileDecoding[0] / ((LISTS * length) / 16)).toBeGreaterThan(0.25);
  expect(heldWhileDecoding[0] / ((LISTS * length) / 16)).toBeLessThan(0.3);

  let [decoding, mostAtOnce] = [0, 0];
  const decode = async (seed: number) =>
    (await start(seed)).stream(({ usage, finish }) => {
      if (usage.completionTokens === 2) mostAtOnce = Math.max(mostAtOnce, ++decoding);
      if (finish) decoding--;
    });
  await Promise.all(Array.from({ length: 12 }, (_, seed) => decode(seed + 1)));
  expect(mostAtOnce).toBe(12);
  expect(server.status().preemptions).toBe(0);
  await server.expectIdle();
});

test("usage.kv is counted, a full budget is dense, and a dense neighbour is undisturbed", async () => {
  const server = await serveModel(modelPath, { policyArtifact, tensorParallelSize: 2, threads: 1 });
  const request = { prompt: promptOf(320), max_tokens: 17, logprobs: 0 };
  const under = (retention: string) => ({ ...request, policies: { retention } });
  const alone = await server.complete(request);

  const whole = { dense_bytes: 336 * TOKEN_BYTES, held_bytes: 336 * TOKEN_BYTES };
  expect(await server.kvUsage(request)).toEqual({ ...whole, prefill_read_fraction: 1, decode_read_fraction: 1 });
  // Sixteen decoded tokens read 81 to 96 entries, where dense ones read 321 to 336.
  expect(await server.kvUsage(under("snapkv:budget=0.25"))).toEqual({
    dense_bytes: 336 * TOKEN_BYTES,
    held_bytes: 96 * TOKEN_BYTES,
    prefill_read_fraction: 1,
    decode_read_fraction: (81 + 96) / (321 + 336),
  });
  expect((await server.kvUsage({ ...under("snapkv:budget=0.25"), max_tokens: 1 })).held_bytes).toBe(80 * TOKEN_BYTES);
  // Three windows of 4 + 100 + 16 tokens, then the question over the prefix and two chunks.
  const windows = await server.kvUsage(under("parallelcomp:chunk=100,chunks=2,question=16"));
  expect(windows.prefill_read_fraction).toBeCloseTo((3 * 120 * 121 + 16 * (205 + 220)) / (320 * 321), 10);

  const full = NAMES.map((name) => server.complete(under(`${name}:budget=1000`)));
  const evicting = NAMES.map((name) => server.complete(under(`${name}:budget=0.3`)));
  for (const same of await Promise.all([
    server.complete(request),
    ...full,
    Promise.all(evicting).then(() => server.complete(request)),
  ])) {
    expect(same.tokens).toEqual(alone.tokens);
    expectClose(same.logprobs, alone.logprobs, 1e-4, "logprobs");
  }
  for (const { logprobs } of await Promise.all(evicting)) expect(logprobs).not.toEqual(alone.logprobs);
  await server.expectIdle();
});

test("Locret and ParallelComp serve a prompt four times the context, in a pool that holds one context", async () => {
  const server = await serveModel(modelPath, { policyArtifact, kvCacheMemoryBytes: 1024 * TOKEN_BYTES });
  const prompt = promptOf(4096);
  for (const retention of ["locret:chunk=256", "parallelcomp:chunk=200"]) {
    const { dense_bytes, held_bytes } = await server.kvUsage({ prompt, max_tokens: 17, policies: { retention } });
    expect(dense_bytes).toBe(4112 * TOKEN_BYTES);
    expect(held_bytes).toBeLessThan(0.2 * dense_bytes);
  }
  const overPool = await server.post("/v1/completions", { prompt, policies: { retention: "parallelcomp:chunk=400" } });
  expect([overPool.status, (await overPool.json()).error.message]).toEqual([
    400,
    expect.stringContaining("more than the KV pool"),
  ]);
  await server.expectIdle();
});

test("under LTE the cache stops growing, in the prompt and in the reply", async () => {
  const server = await serveModel(modelPath, { policyArtifact, threads: 1 });
  const usage = (length: number, max_tokens: number, threshold: number) => {
    const retention = `lte:budget=96,window=32,chunk=64,interval=16,threshold=${threshold}`;
    return server.kvUsage({ prompt: promptOf(length), max_tokens, policies: { retention } });
  };
  // Each ends one token after a stop.
  const [prompt, reply, bare] = await Promise.all([usage(960, 2, 0.5), usage(33, 289, 0), usage(160, 2, 1)]);
  // Where nothing passes, 4 sinks and the window take three pages.
  expect([prompt, reply, bare].map(({ held_bytes }) => held_bytes / TOKEN_BYTES)).toEqual([96, 96, 48]);
  // No token of the prompt read more than the budget and a chunk.
  expect(prompt.prefill_read_fraction).toBeLessThan((96 + 64) / (961 / 2));
  await server.expectIdle();
});

test("LTE keeps the same tokens whether it scores them at once or a few at a time", async () => {
  const server = await serveModel(withContext(4096), { policyArtifact, threads: 1 });
  const keptInFirstLayer = async (chunk: number) => {
    const policies = { retention: `lte:budget=200,window=13,chunk=${chunk}` };
    const request = { prompt: promptOf(1100), max_tokens: 1, policies, return_kept_tokens: true };
    const { kept_tokens } = await (await server.post("/v1/completions", request)).json();
    return kept_tokens.heads.filter(({ layer }: { layer: number }) => layer === 0);
  };
  // Deeper layers' entries depend on what was evicted before them.
  const atOnce = await keptInFirstLayer(2000);
  expect(atOnce[0].ranges.length).toBeGreaterThan(50);
  expect(await keptInFirstLayer(37)).toEqual(atOnce);
});

test("an int8 cache takes 17 bytes for 16 values, stays close, and works under every policy", async () => {
  const [wide, narrow] = await Promise.all(
    [false, true].map((int8Kv) => serveModel(modelPath, { policyArtifact, int8Kv, threads: 1 })),
  );
  expect((await narrow.kvUsage({ prompt: promptOf(32), max_tokens: 1 })).held_bytes).toBe(
    (32 * LISTS * ENTRY_VALUES * 17) / 16,
  );
  const scores = async (server: RealServer, retention: string) => {
    const request = { prompt: promptOf(320), max_tokens: 0, echo: true, logprobs: 0, logprob_start_len: 281 };
    return (await server.complete({ ...request, policies: { retention } })).logprobs.slice(281);
  };
  const distance = (a: number[], b: number[]) =>
    a.reduce((sum, value, place) => sum + Math.abs(value - b[place]), 0) / a.length;
  const dense = await scores(wide, "dense");
  expect(distance(await scores(narrow, "dense"), dense)).toBeLessThan(0.1);
  // Rounding may tip a near tie, so the test is that it changes much less than the policy does.
  for (const retention of NAMES.map((name) => `${name}:budget=0.5,holdout=40`)) {
    const [expected, actual] = await Promise.all([scores(wide, retention), scores(narrow, retention)]);
    expect(distance(actual, expected), retention).toBeGreaterThan(0);
    expect(distance(actual, expected), retention).toBeLessThan(distance(dense, expected) / 2);
  }
  await narrow.expectIdle();
});
