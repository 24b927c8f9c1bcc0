import { expect, test } from "vitest";
import type { EngineOptions } from "../../coordinator/engine/engine.ts";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { tokensFrom } from "../support/token-requests.ts";

const speculativeConfig = { numSpeculativeTokens: 4, promptLookupMin: 1, promptLookupMax: 3 };
const PENALTIES = { repetition_penalty: 1.2, frequency_penalty: 0.5, presence_penalty: 0.3 };

/** Random weights copy nothing, so a bias leaves them few tokens: some drafts are then right, and some wrong. */
const REQUESTS = [
  {},
  { logit_bias: { 20: 50, 21: 50, 22: 50 } },
  { logit_bias: { 20: 60, 21: 50 }, ...PENALTIES },
  { logit_bias: { 20: 52, 21: 50 }, temperature: 1, seed: 5 },
  { logit_bias: { 20: 60, 21: 50, 22: 50 }, temperature: 0.8, top_p: 0.95, seed: 6, ...PENALTIES },
].map((fields, index) => ({ prompt: tokensFrom(15 + index, 13), max_tokens: 70, logprobs: 2, ...fields }));

async function oneByOne(server: RealServer) {
  const replies = [];
  for (const request of REQUESTS) replies.push(await server.complete(request));
  return replies;
}

test.each<[string, Partial<EngineOptions>]>([
  ["tiny-llama", {}],
  ["tiny-llama", { tensorParallelSize: 2 }],
  ["variants/mla", { tensorParallelSize: 2, decodeContextParallelSize: 2 }],
  ["families/gemma3", {}],
])("speculation leaves the replies of %s with %j unchanged", async (fixture, options) => {
  const expected = await oneByOne(await serveModel(fixturePath(fixture)));
  const server = await serveModel(fixturePath(fixture), { ...options, blockSize: 4, speculativeConfig });
  // The second round is batched, and starts from the blocks that the first left in the cache.
  for (const replies of [await oneByOne(server), await Promise.all(REQUESTS.map(server.complete))]) {
    expect(replies.map(({ tokens }) => tokens)).toEqual(expected.map(({ tokens }) => tokens));
    for (const [index, { logprobs }] of replies.entries()) expectClose(logprobs, expected[index].logprobs, 2e-3);
  }

  // Blocks that were filled while drafts came and went give the same continuation as a fresh computation.
  const { prompt, ...fields } = REQUESTS[3];
  const resumed = await server.complete({
    ...fields,
    prompt: [...prompt, ...expected[3].tokens.slice(0, 60)],
    max_tokens: 10,
  });
  expect(resumed).toMatchObject({ tokens: expected[3].tokens.slice(60), cachedTokens: 72 });
  expectClose(resumed.logprobs, expected[3].logprobs.slice(60), 2e-3);

  await server.expectIdle();
  const [replica] = (await (await fetch(`${server.httpAddress}/v1/cluster`)).json()).replicas;
  expect(replica.accepted_tokens).toBeGreaterThan(50);
  expect(replica.drafted_tokens - replica.accepted_tokens).toBeGreaterThan(20);
});
