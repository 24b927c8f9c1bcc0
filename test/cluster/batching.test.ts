// Real workers on a tiny model: what one request does must not change another's answer.
import { once } from "node:events";
import { expect, onTestFinished, test } from "vitest";
import { Random, times } from "../support/random.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { expectGreedy, readReference } from "../support/reference.ts";
import { GrpcCaller, inference } from "../support/scripted-apis.ts";

const model = fixturePath("tiny-llama");
const reference = readReference("tiny-llama/reference.json");

/** On two ranks, the first has 2 of the 3 cache heads: 2 layers of keys and values of 32 floats. */
const smallPool = (tokens: number) => ({ tensorParallelSize: 2, kvCacheMemoryBytes: tokens * 2 * 2 * 2 * 32 * 4 });

const sampled = (seed: number) => ({
  temperature: 0.9,
  top_k: 8,
  seed,
  repetition_penalty: 1.2,
  frequency_penalty: 0.3,
  presence_penalty: 0.2,
});

async function oneByOne(server: RealServer, requests: object[]) {
  const replies = [];
  for (const request of requests) replies.push(await server.complete(request));
  return replies;
}

/** Hangs up after the first piece of the reply or, if `early`, without waiting for one. */
async function giveUp(server: RealServer, request: object, early: boolean): Promise<void> {
  const controller = new AbortController();
  if (early) setTimeout(() => controller.abort(), 100);
  const fields = { ...request, stream: true, ignore_eos: true, max_tokens: 90 };
  try {
    const response = await server.post("/v1/completions", fields, controller.signal);
    expect(response.status).toBe(200);
    await response.body?.getReader().read();
  } catch (error) {
    if (!controller.signal.aborted) throw error;
  }
  controller.abort();
}

test("64 mixed requests, some cancelled, share a pool too small for them, and every page comes back", async () => {
  const random = new Random(1);
  const requests = times(64, (index) => {
    const own = times(random.integer(1, 40), () => random.integer(4, 322));
    return {
      prompt: [...reference.tokens.slice(0, random.pick([0, 20, 64, 100])), ...own],
      max_tokens: random.integer(1, 60),
      ...random.pick([{}, sampled(index), { echo: true, logprobs: 2 }, { logprobs: 0, logit_bias: { 9: 3 } }]),
    };
  });
  const kept = requests.filter((_, index) => index % 4 > 0);
  const [alone, crowded] = await Promise.all([
    serveModel(model, { enablePrefixCaching: false }),
    serveModel(model, { ...smallPool(320), maxNumBatchedTokens: 48 }),
  ]);
  const expected = await oneByOne(alone, kept);
  const poolPages = crowded.status().ranks.map(({ pages }) => pages.free);

  const replies = await Promise.all(
    requests.map((request, index) => (index % 4 ? crowded.complete(request) : giveUp(crowded, request, index % 8 > 0))),
  );
  expect(replies.filter(Boolean)).toMatchObject(
    expected.map(({ tokens, logprobs }) => ({
      tokens,
      logprobs: logprobs.map((logprob) => (logprob === null ? null : expect.closeTo(logprob, 3))),
    })),
  );
  expect(replies.some((reply) => reply?.cachedTokens)).toBe(true);
  expect(crowded.status().preemptions).toBeGreaterThan(0);
  await crowded.expectIdle();
  expect(crowded.status().ranks.map(({ pages }) => pages.free + pages.cached)).toEqual(poolPages);
  // A request that needs the whole pool can have it.
  expect((await crowded.complete({ prompt: [5], max_tokens: 319 })).tokens).toHaveLength(319);
});

test.each([true, false])("seeded replies repeat, also through preemption (prefix cache: %s)", async (caching) => {
  const server = await serveModel(model, { ...smallPool(160), enablePrefixCaching: caching });
  const requests = times(6, (seed) => ({ prompt: reference.tokens.slice(0, 20), max_tokens: 100, ...sampled(seed) }));
  const alone = (await oneByOne(server, requests)).map(({ tokens }) => tokens);
  expect(new Set(alone.map(String)).size).toBe(requests.length);
  expect(server.status().preemptions).toBe(0);

  const together = await Promise.all(requests.map(server.complete));
  expect(server.status().preemptions).toBeGreaterThan(0);
  expect(together.map(({ tokens }) => tokens)).toEqual(alone);
});

test("a reader that never reads holds up no one, and loses nothing", async () => {
  const server = await serveModel(model);
  const grpc = new GrpcCaller(server.grpcAddress);
  onTestFinished(() => grpc.client.close());
  // Several times what HTTP/2's window and the streams' buffers hold.
  const request = { tokens: { ids: [5] }, maxTokens: 1000, ignoreEos: true, logprobs: 20 };
  const unread = grpc.stream(inference.GenerateStream, request);
  await once(unread, "readable");

  await expectGreedy(server, reference);
  await server.expectIdle();
  const messages = await unread.toArray();
  expect(messages.flatMap(({ choices }) => choices[0]?.tokenIds ?? [])).toHaveLength(1000);
});
