import { readFileSync, writeFileSync } from "node:fs";
import { expect, test } from "vitest";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import type { StoredTensor } from "../../common/checkpoint/tensor.ts";
import { architectureFixture } from "../support/architectures.ts";
import { copyOfFixture, patchJson } from "../support/checkpoint-files.ts";
import { expectClose } from "../support/closeness.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { startRedis } from "../support/redis.ts";
import { expectGreedy, expectScores, expectWarmScores, perplexityRatio, score } from "../support/reference.ts";

const SPECULATION = { numSpeculativeTokens: 4, promptLookupMin: 1, promptLookupMax: 2 };
const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
/** What one head of plain attention reads for the tokens from `start` to `end`. */
const plainReads = (start: number, end: number) => (end * (end + 1) - start * (start + 1)) / 2;
const repeated = (tokens: number[], length: number) => Array.from({ length }, (_, at) => tokens[at % tokens.length]);

test("NSA reads what PyTorch counts, which is within the paper's formula", async () => {
  const { folder, reference, read, config } = architectureFixture("nsa");
  const { reads } = read("counts");
  const server = await serveModel(folder, { tensorParallelSize: 2, enablePrefixCaching: false });
  const headsInAll = config.num_hidden_layers * config.num_attention_heads;
  const kv = await server.kvUsage({ prompt: reference.tokens.slice(0, 150), max_tokens: 21 });
  expect(kv.prefill_read_fraction).toBeCloseTo(sum(reads.slice(0, 150)) / headsInAll / plainReads(0, 150), 9);
  expect(kv.decode_read_fraction).toBeCloseTo(sum(reads.slice(150, 170)) / headsInAll / plainReads(150, 170), 9);

  const { compression_stride, selected_blocks, selection_block, window } = config.attention;
  const length = 1008;
  const formula = length / compression_stride + selected_blocks * selection_block + window;
  const deep = await server.kvUsage({ prompt: repeated(reference.tokens, length - 1), max_tokens: 2 });
  // The formula counts one compressed entry that is not yet complete.
  expect(deep.decode_read_fraction * length).toBeCloseTo(formula - 1, 6);
});

test("NSA brings only the pages that it reads to the device, and shares its prefixes through Redis", async () => {
  const { folder, reference } = architectureFixture("nsa");
  const tiers = { kvCacheMemoryBytes: 150_000, kvOffloadingSize: 0.01, maxNumBatchedTokens: 61 };
  const { url } = await startRedis();
  const server = await serveModel(folder, { ...tiers, kvRedisUrl: url });
  await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
  const counts = () => server.status().ranks[0].tierCounts as { hostHits: number; deviceHits: number };
  const pagesRead = async (max_tokens: number) => {
    const before = counts();
    await server.complete({ prompt: repeated(reference.tokens, 320), max_tokens, cache_salt: `${max_tokens}` });
    await server.expectIdle();
    return counts().hostHits + counts().deviceHits - before.hostHits - before.deviceHits;
  };
  // For each layer and head, a token reads 21 small pages of compressed entries twice, 5 selected pages of 21, and 3 of
  // the window. It stores into 6, and every fourth token compresses from 1 or 2.
  expect(((await pagesRead(9)) - (await pagesRead(1))) / 8 / 4).toBeLessThanOrEqual(2 * 21 + 5 + 3 + 6 + 1);
  expect(counts().hostHits).toBeGreaterThan(0);

  const other = await serveModel(folder, { ...tiers, kvRedisUrl: url, tensorParallelSize: 2 });
  await expectWarmScores(other, reference, [97, 149]);
});

test("a beam that forks takes all of NSA's streams with it", async () => {
  const { folder, reference } = architectureFixture("nsa");
  const body = {
    prompt: reference.tokens.slice(0, 101),
    use_beam_search: true,
    n: 3,
    max_tokens: 14,
    ignore_eos: true,
  };
  const [forked, recomputed] = await Promise.all(
    [true, false].map(async (enablePrefixCaching) => {
      const server = await serveModel(folder, { enablePrefixCaching });
      return (await (await server.post("/v1/completions", { ...body, logprobs: 0 })).json()).choices;
    }),
  );
  expect(forked).toHaveLength(3);
  expect(forked).toEqual(recomputed);
});

test("LTE's cache stops growing, and a context of ten times its pool fits", async () => {
  const { folder, reference, read, config } = architectureFixture("lalte");
  const blockBytes = 2 * 2 * 16 * 32 * 4;
  const server = await serveModel(folder, { kvCacheMemoryBytes: 6 * blockBytes, maxNumBatchedTokens: 40 });
  const { length } = reference.tokens;
  const whole = await server.kvUsage({ prompt: reference.tokens, max_tokens: 1 });
  const plain = 2 * config.num_attention_heads * plainReads(0, length);
  expect(whole.prefill_read_fraction).toBeCloseTo(sum(read("counts").reads) / plain, 9);

  const [short, long] = await Promise.all(
    [96, 960].map((tokens) => server.kvUsage({ prompt: repeated(reference.tokens, tokens - 31), max_tokens: 32 })),
  );
  expect([short.dense_bytes, long.dense_bytes]).toEqual([6 * blockBytes, 60 * blockBytes]);
  expect(long.held_bytes).toBe(short.held_bytes);
  expect(long.held_bytes).toBeLessThan(long.dense_bytes / 5);
  await server.expectIdle();
  expect(server.status().ranks[0].kvBytes.device).toBe(0);
});

test("TDA reports the values that it did not load", async () => {
  const { folder, reference, read, config } = architectureFixture("tda");
  const server = await serveModel(folder, { tensorParallelSize: 2, maxNumBatchedTokens: 61 });
  const kv = await server.kvUsage({ prompt: reference.tokens, max_tokens: 1 });
  const values = config.num_hidden_layers * config.num_key_value_heads * plainReads(0, reference.tokens.length);
  expect(kv.skipped_value_fraction).toBeCloseTo(sum(read("counts").skipped_values) / values, 3);
});

test("a reply's tokens are not counted as its prompt's, whether they are resumed or drafted", async () => {
  const { folder, reference } = architectureFixture("tda");
  const blockBytes = 2 * 2 * 16 * 96 * 4;
  const server = await serveModel(folder, { kvCacheMemoryBytes: 4 * blockBytes, speculativeConfig: SPECULATION });
  const prompts = [0, 4, 8].map((start) => reference.tokens.slice(start, start + 4));
  const resumed = await Promise.all(prompts.map((prompt) => server.kvUsage({ prompt, max_tokens: 50 })));
  expect(server.status().preemptions).toBeGreaterThan(0);
  // The second time only the prompt's last token is computed, which leaves room for drafts.
  const repeat = () => server.kvUsage({ prompt: repeated(prompts[0], 17), max_tokens: 5 });
  for (const kv of [...resumed, await repeat(), await repeat()]) {
    expect(kv).toMatchObject({ prefill_read_fraction: 1, decode_read_fraction: 1 });
  }
});

test("a model that no step could run is refused as it loads, with the cause", async () => {
  const damaged = copyOfFixture("architectures/random/tda");
  const name = "model.layers.0.self_attn.inhibition";
  const { file, offset } = (await openCheckpoint(damaged)).tensors.get(name) as StoredTensor;
  writeFileSync(file, readFileSync(file).fill(0xff, offset, offset + 2));
  await expect(serveModel(damaged)).rejects.toThrow(`${name} is not a number`);

  // Its summaries alone are more than any address space.
  const endless = patchJson(copyOfFixture("architectures/random/hasa"), "config.json", {
    max_position_embeddings: 2 ** 30,
  });
  await expect(serveModel(endless, { maxNumSeqs: 2 ** 14, maxModelLen: 16 })).rejects.toThrow(
    /out of memory.*lower --max-num-seqs/,
  );
});

test("HASA reads a segment and its summary before the tail, and keeps every token", async () => {
  const { folder, reference } = architectureFixture("hasa");
  const server = await serveModel(folder, { speculativeConfig: SPECULATION });
  // Of 3 layers, the first has no summaries. The tail is the last 16 of 64 tokens.
  const reads = 3 * (3 * plainReads(0, 16) + plainReads(48, 64)) + 2 * 32;
  const kv = await server.kvUsage({ prompt: reference.tokens.slice(0, 64), max_tokens: 3 });
  expect(kv.prefill_read_fraction).toBeCloseTo(reads / 3 / plainReads(0, 64), 9);
  expect(kv.decode_read_fraction).toBe(1);
  await expectGreedy(server, reference);
});

const answers = (server: RealServer, tokens: number[], lengths: number[], max_tokens: number) =>
  Promise.all(
    lengths.map(async (length) => {
      const fields = { prompt: tokens.slice(0, length), max_tokens, temperature: 1, seed: length, logprobs: 0 };
      const { cachedTokens: _, ...reply } = await server.complete(fields);
      return reply;
    }),
  );

test.each([
  { name: "lalte", lengths: [3, 4, 5, 6], blocks: 6 },
  { name: "hasa", lengths: [70, 50, 41, 60], blocks: 15 },
])("$name's state survives preemption and a rank's death", async ({ name, lengths, blocks }) => {
  const { folder, reference, config } = architectureFixture(name);
  const blockBytes = (name === "hasa" ? config.num_hidden_layers : 2) * 2 * 16 * 32 * 4;
  const server = await serveModel(folder, { kvCacheMemoryBytes: blocks * blockBytes, maxNumBatchedTokens: 16 });
  const alone = [];
  for (const length of lengths) alone.push(...(await answers(server, reference.tokens, [length], 60)));
  expect(server.status().preemptions).toBe(0);
  expect(await answers(server, reference.tokens, lengths, 60)).toEqual(alone);
  expect(server.status().preemptions).toBeGreaterThan(0);

  const interrupted = answers(server, reference.tokens, lengths, 60);
  await expect.poll(() => server.status().running, { interval: 1 }).toBeGreaterThan(0);
  process.kill(server.status().ranks[0].pid, "SIGKILL");
  expect(await interrupted).toEqual(alone);
});

test.each(["lansa", "lalte", "tda", "hasa"])("%s equals PyTorch with a host tier", async (name) => {
  const { folder, reference } = architectureFixture(name);
  const kvCacheMemoryBytes = { lansa: 70_000, lalte: 58_000, tda: 200_000, hasa: 75_000 }[name];
  const server = await serveModel(folder, { kvCacheMemoryBytes, kvOffloadingSize: 0.01, maxNumBatchedTokens: 61 });
  await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
  // LTE holds too little to leave the device.
  expect(server.status().ranks[0].tierCounts?.[name === "lalte" ? "deviceHits" : "hostHits"]).toBeGreaterThan(0);
});

test.each(["nsa", "lalte", "tda", "hasa"])(
  "%s is close with int8 KV, and deterministic on any count of ranks",
  async (name) => {
    const { folder, reference } = architectureFixture(name);
    const rounding = { deterministic: true, exact: false, int8Kv: true };
    const alone = await serveModel(folder, { ...rounding, maxNumSeqs: 1 });
    expectClose([perplexityRatio(await score(alone, reference.tokens), reference.logprobs)], [1], 0.05, "perplexity");
    const speculativeConfig = name === "lalte" ? undefined : SPECULATION;
    const crowded = await serveModel(folder, {
      ...rounding,
      speculativeConfig,
      tensorParallelSize: 3,
      maxNumBatchedTokens: 61,
    });
    const ask = (server: RealServer) => answers(server, reference.tokens, [140, 9, 101], 12);
    expect(await ask(crowded)).toEqual(await ask(alone));
  },
);

test("what cannot work with state is refused by name, and siblings each build their own", async () => {
  const { folder, reference } = architectureFixture("lte");
  await expect(serveModel(folder, { speculativeConfig: SPECULATION })).rejects.toThrow(
    "--speculative-config cannot be used with LTE",
  );
  await expect(serveModel(folder, { tensorParallelSize: 2, decodeContextParallelSize: 2 })).rejects.toThrow(
    "LTE needs each head's entries on one rank",
  );
  const calibration = await runCommand([
    ...HEADSHARD,
    "calibrate",
    "chelsea",
    folder,
    "--text",
    fixturePath("demo/passage.txt"),
  ]);
  expect(calibration.stderr).toContain("takes no policies, since its LTE layers");
  const server = await serveModel(folder);
  await expect(server.complete({ prompt: reference.tokens, policies: { retention: "snapkv" } })).rejects.toThrow(
    /400.*snapkv cannot act on this model, whose LTE layers/,
  );
  const { choices } = await (
    await server.post("/v1/completions", {
      ...{ n: 3, temperature: 0, max_tokens: 24 },
      prompt: reference.greedy.prompt,
      return_token_ids: true,
    })
  ).json();
  expect(choices.map(({ token_ids }) => token_ids)).toEqual(Array(3).fill(reference.greedy.tokens));
});
