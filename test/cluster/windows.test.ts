import { expect, test } from "vitest";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { expectGreedy, expectScores, readReference } from "../support/reference.ts";
import { tokenRequest } from "../support/token-requests.ts";

/** One layer sees everything and six have a window of 13. Each keeps one head of 128 bytes a token. */
const GEMMA = fixturePath("families/gemma3");
const GEMMA_BLOCK_BYTES = 7 * 4 * 128;
const gemmaReference = readReference("families/gemma3/reference.json");
const SMALL_STEPS = { blockSize: 4, maxNumBatchedTokens: 16 };

test("window layers hold a bounded number of pages, so a pool serves four times its dense context", async () => {
  const server = await serveModel(GEMMA, { ...SMALL_STEPS, kvCacheMemoryBytes: 16 * GEMMA_BLOCK_BYTES });
  // A window and a chunk touch 8 blocks. Of the 112 pages that leaves 64 for the layer that sees everything.
  expect(server.engine.maxModelLen).toBe(256);
  await expectScores(server, gemmaReference);

  const prompt = gemmaReference.tokens.slice(0, 5);
  const windowPages: number[] = [];
  let position = prompt.length - 1;
  for await (const { tokens, finish } of server.engine.generate(
    tokenRequest(prompt, 251),
    new AbortController().signal,
  )) {
    position += tokens.length;
    if (!finish) windowPages.push(server.status().ranks[0].pages.held - Math.ceil(position / 4));
  }
  expect(position).toBe(255);
  // The status may be a step ahead of the tokens, and so count one more page of the full layer.
  expect(Math.max(...windowPages)).toBeGreaterThanOrEqual(6 * 4);
  expect(Math.max(...windowPages)).toBeLessThanOrEqual(6 * 4 + 1);
  await server.expectIdle();
});

test.each([
  ["gemma3", 1],
  ["gemma3", 2],
  ["mistral", 1],
])("%s split over %d gives the same tokens cold and from the prefix cache", async (family, ranks) => {
  const { tokens } = readReference(`families/${family}/reference.json`);
  const options = { ...SMALL_STEPS, tensorParallelSize: ranks, decodeContextParallelSize: ranks };
  const cold = await serveModel(fixturePath(`families/${family}`), { ...options, enablePrefixCaching: false });
  const warm = await serveModel(fixturePath(`families/${family}`), options);
  await warm.complete({ prompt: tokens, max_tokens: 1 });
  // The shorter hits end in blocks that the windows had released.
  for (const length of [145, 73, 9]) {
    const request = { prompt: tokens.slice(0, length), max_tokens: 30, logprobs: 0 };
    const [expected, reply] = [await cold.complete(request), await warm.complete(request)];
    expect(reply).toMatchObject({ tokens: expected.tokens, cachedTokens: length - 1 });
    expectClose(reply.logprobs, expected.logprobs, 2e-3);
  }
  await warm.expectIdle();
});

test("with a window in every layer, a pool of 40 tokens serves the whole context", async () => {
  const reference = readReference("families/mistral/reference.json");
  // Two layers of two heads. A window of 19 and a chunk touch 10 blocks.
  const server = await serveModel(fixturePath("families/mistral"), {
    ...SMALL_STEPS,
    kvCacheMemoryBytes: 40 * 4 * 128,
  });
  expect(server.engine.maxModelLen).toBe(1024);
  await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
  await server.expectIdle();
});

test("speculating requests that are preempted from a small pool get what they get alone", async () => {
  const speculativeConfig = { numSpeculativeTokens: 4, promptLookupMin: 1, promptLookupMax: 2 };
  const alone = await serveModel(GEMMA);
  const crowded = await serveModel(GEMMA, {
    ...SMALL_STEPS,
    speculativeConfig,
    kvCacheMemoryBytes: 16 * GEMMA_BLOCK_BYTES,
  });
  const requests = [1, 2, 3, 4].map((seed) => ({
    prompt: gemmaReference.tokens.slice(0, 8 + seed),
    max_tokens: 150,
    temperature: 1,
    seed,
    logit_bias: { 20: 52, 21: 50 },
  }));
  const [expected, replies] = await Promise.all(
    [alone, crowded].map((server) => Promise.all(requests.map(server.complete))),
  );
  expect(replies.map(({ tokens }) => tokens)).toEqual(expected.map(({ tokens }) => tokens));
  expect(crowded.status().preemptions).toBeGreaterThan(0);
  expect(crowded.status().acceptedTokens).toBeGreaterThan(0);
  await crowded.expectIdle();
});
