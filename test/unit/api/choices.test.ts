import { expect, test, vi } from "vitest";
import { scrape } from "../../support/scrape.ts";
import { inference, serveScript } from "../../support/scripted-apis.ts";
import { EOS, HELLO, WORLD } from "../../support/toy-text-model.ts";

const greeting = { tokens: [HELLO, WORLD, EOS], cachedTokens: 1 };

test("choices are numbered prompt by prompt, seeds count up, and a prompt is scored and counted once", async () => {
  const { openai, engine } = await serveScript(greeting);
  const request = { model: "", prompt: ["a", "bc"], n: 3, seed: -2, echo: true, logprobs: 0 };
  const { choices, usage } = await openai.completions.create(request);
  expect(choices.map(({ index, text }) => `${index} ${text}`)).toEqual(
    ["0 a", "1 a", "2 a", "3 bc", "4 bc", "5 bc"].map((start) => `${start}Hello world`),
  );
  expect(usage).toMatchObject({ prompt_tokens: 5, completion_tokens: 18, prompt_tokens_details: { cached_tokens: 2 } });
  expect(choices[5].logprobs?.token_logprobs).toEqual([null, -20, -20, -20, -20, -20]);
  const jobs = engine.requests.filter(({ prompt }) => prompt.length === 3);
  expect(jobs.map(({ sampling, scorePrompt }) => [sampling.seed, scorePrompt])).toEqual([
    [2n ** 64n - 2n, true],
    [2n ** 64n - 1n, false],
    [0n, false],
  ]);
});

test("the SDK rebuilds each choice of a streamed chat", async () => {
  const { openai } = await serveScript(greeting);
  const request = { model: "", messages: [{ role: "user" as const, content: "a" }], n: 2 };
  const stream = openai.chat.completions.stream({ ...request, stream_options: { include_usage: true } });
  const choice = { message: { role: "assistant", content: "Hello world" }, finish_reason: "stop" };
  expect(await stream.finalChatCompletion()).toMatchObject({
    choices: [0, 1].map((index) => ({ index, ...choice })),
    usage: { prompt_tokens: 8, completion_tokens: 6 },
  });
});

test("over gRPC only a stream's last message has the usage, which is that of all choices", async () => {
  const { grpc } = await serveScript(greeting);
  const whole = await grpc.call(inference.Generate, { prompt: "a", n: 3 });
  expect(whole).toMatchObject({ choices: [{ index: 0 }, { index: 1 }, { index: 2 }], usage: { completionTokens: 9 } });
  const pieces = await grpc.stream(inference.GenerateStream, { prompt: "a", n: 3 }).toArray();
  expect(pieces.map(({ usage }) => usage)).toEqual([...Array(8).fill(null), whole.usage]);
});

test("siblings wait for the first choice's prompt, count as waiting, and are dropped with their request", async () => {
  const { post, httpAddress, engine } = await serveScript({ tokens: [] });
  const waiting = async () => (await scrape(httpAddress)).value("vllm:num_requests_waiting");
  const before = await waiting();
  const response = await post("/v1/completions", { prompt: "a", n: 5, stream: true });
  expect([engine.requests.length, await waiting()]).toEqual([1, before + 4]);
  await response.body?.cancel();
  await vi.waitFor(() => expect(engine.openRequests).toBe(0), { interval: 2 });
  expect([engine.requests.length, await waiting()]).toEqual([1, before]);
});

test("n has limits", async () => {
  const { post, engine } = await serveScript({ tokens: [EOS] });
  for (const fields of [{ n: 0 }, { n: 1.5 }, { n: 129 }, { n: 86, prompt: ["a", "b", "c"] }]) {
    const response = await post("/v1/completions", { prompt: "a", ...fields });
    expect((await response.json()).error).toMatchObject({ code: 400, param: "n" });
  }
  expect(engine.requests).toEqual([]);
  expect((await (await post("/v1/completions", { prompt: ["a", "b"], n: 128 })).json()).choices).toHaveLength(256);
});
