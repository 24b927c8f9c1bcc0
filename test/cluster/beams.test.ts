import { readFileSync } from "node:fs";
import OpenAI from "openai";
import { expect, onTestFinished, test } from "vitest";
import { HeadshardClient } from "../../client/index.js";
import { requestLine, resultsOf, submit } from "../support/batches.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { startRedis } from "../support/redis.ts";
import { eventsOf } from "../support/scripted-apis.ts";

interface Case {
  model: string;
  request: { prompt: number[]; n: number; max_tokens: number; length_penalty: number; stop_token_ids: number[] };
  beams: { tokens: number[]; logprobs: number[]; finish: string }[];
}

const CASES: Case[] = JSON.parse(readFileSync(fixturePath("beams.json"), "utf8"));
const LLAMA_CASES = CASES.filter(({ model }) => model === "tiny-llama");
const FOUR_WIDE = LLAMA_CASES.find(({ request }) => request.n === 4) as Case;
const PENALISED = LLAMA_CASES.find(({ request }) => request.length_penalty === 7.5) as Case;
/** Of tiny-llama in float32: 2 layers, 3 cache heads, and keys and values of 32. */
const [PAGES_PER_BLOCK, BLOCK_BYTES] = [6, 6 * 16 * 64 * 4];

const serve = (options = {}, model = "tiny-llama") => serveModel(fixturePath(model), { threads: 1, ...options });
const bodyOf = ({ request }: Case) => ({ ...request, use_beam_search: true, return_token_ids: true, logprobs: 0 });
/** Far longer than a test waits. */
const ENDLESS = { ...bodyOf(FOUR_WIDE), max_tokens: 900 };

function expectBeams({ choices, usage }, { request, beams }: Case): void {
  expect(choices).toMatchObject(
    beams.map(({ tokens, logprobs, finish }, index) => ({
      index,
      token_ids: tokens,
      finish_reason: finish,
      logprobs: { token_logprobs: logprobs.map((value) => expect.closeTo(value, 3)) },
    })),
  );
  const completion_tokens = beams.flatMap(({ tokens }) => tokens).length;
  expect(usage).toMatchObject({ prompt_tokens: request.prompt.length, completion_tokens });
}

async function expectAll(server: RealServer, cases: Case[]): Promise<void> {
  const replies = await Promise.all(
    cases.map(async (one) => (await server.post("/v1/completions", bodyOf(one))).json()),
  );
  for (const [place, reply] of replies.entries()) expectBeams(reply, cases[place]);
  await server.expectIdle();
}

const untilRunning = (server: RealServer, count: number) =>
  expect.poll(() => server.status().running, { interval: 1, timeout: 15_000 }).toBe(count);

test("beams are PyTorch's over HTTP, in a stream, in a chat, over gRPC and in a batch", async () => {
  const server = await serve({ queueRedisUrl: (await startRedis()).url });
  await expectAll(server, LLAMA_CASES);
  const expected = PENALISED.beams.map(({ tokens }) => tokens);

  const events = await eventsOf(await server.post("/v1/completions", { ...bodyOf(PENALISED), stream: true }));
  const streamed = (index: number) =>
    events.flatMap(({ choices: [choice] }) => (choice.index === index ? choice.token_ids : []));
  expect([...expected.keys()].map(streamed)).toEqual(expected);

  const client = new HeadshardClient({ address: server.grpcAddress });
  onTestFinished(() => client.close());
  const { prompt, n, max_tokens: maxTokens, length_penalty: lengthPenalty, stop_token_ids } = PENALISED.request;
  const settings = { useBeamSearch: true, n, maxTokens, lengthPenalty, stopTokenIds: stop_token_ids };
  const { choices } = await client.generate({ tokens: { ids: prompt }, ...settings });
  expect(choices.map(({ tokenIds }) => tokenIds)).toEqual(expected);

  const openai = new OpenAI({ baseURL: `${server.httpAddress}/v1`, apiKey: "none" });
  const { output } = await resultsOf(openai, (await submit(openai, requestLine("a", bodyOf(PENALISED)))).id);
  expectBeams(output[0].response.body, PENALISED);

  const search = { use_beam_search: true, n: 3, max_tokens: 5, prompt_logprobs: 1 };
  const messages = [{ role: "user", content: "Hello" }];
  const chat = await (
    await server.post("/v1/chat/completions", { ...search, messages, return_token_ids: true })
  ).json();
  const plain = await (await server.post("/v1/completions", { ...search, prompt: chat.prompt_token_ids })).json();
  expect(chat.choices.map(({ message }) => message.content)).toEqual(plain.choices.map(({ text }) => text));
  for (const choice of plain.choices) expect(choice.prompt_logprobs).toHaveLength(chat.prompt_token_ids.length);
  await server.expectIdle();
});

test("beams hold their prompt's pages once, count in the queue, and are freed when their client leaves", async () => {
  const server = await serve({ maxNumQueuedReqs: 4 });
  const prompt = Array.from({ length: 20 * 16 + 3 }, (_, place) => 5 + (place % 300));
  const held: number[] = [];
  const watch = setInterval(() => held.push(server.status().ranks[0].pages.held), 0);
  await server.complete({ ...bodyOf(FOUR_WIDE), prompt, max_tokens: 13 });
  clearInterval(watch);
  expect(Math.max(...held)).toBe((20 + 4) * PAGES_PER_BLOCK);

  const leaving = new AbortController();
  const reply = server.post("/v1/completions", ENDLESS, leaving.signal);
  await untilRunning(server, 4);
  expect((await server.post("/v1/completions", { prompt })).status).toBe(429);
  leaving.abort();
  await expect(reply).rejects.toThrow("aborted");
  await server.expectIdle();
  await expectAll(server, [FOUR_WIDE]);
});

test("beams are the same on two ranks, through preemption and a rank's death", async () => {
  const server = await serve({ tensorParallelSize: 2, maxNumSeqs: 6, kvCacheMemoryBytes: 6 * BLOCK_BYTES });
  const searching = expectAll(server, LLAMA_CASES);
  await expect.poll(() => server.status().preemptions, { interval: 1, timeout: 15_000 }).toBeGreaterThan(0);
  process.kill(server.status().ranks[1].pid, "SIGKILL");
  await searching;
  expect(server.status().failures).toBe(1);
});

test.each([
  ["with no prefix cache", "tiny-llama", { enablePrefixCaching: false }],
  ["with a host tier", "tiny-llama", { kvCacheMemoryBytes: 4 * BLOCK_BYTES, kvOffloadingSize: 0.001 }],
  ["with a state that cannot be shared", "architectures/random/lalte", {}],
  ["under EL-attention", "families/gpt2", { elAttention: "on" }],
  ["in sliding windows", "families/gemma3", { blockSize: 4 }],
  [
    "when ranks split a latent cache",
    "families/deepseek-v3",
    { tensorParallelSize: 2, decodeContextParallelSize: 2, blockSize: 4 },
  ],
])("beams are the same %s", async (_, model, options) => {
  const wide = CASES.find((one) => one.model === model && one.request.n > 1) as Case;
  await expectAll(await serve(options, model), [wide]);
});
