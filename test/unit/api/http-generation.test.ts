import { describe, expect, test } from "vitest";
import { eventsOf, serveScript } from "../../support/scripted-apis.ts";
import { UNLIKELY } from "../../support/scripted-engine.ts";
import { BOS, EOS, HELLO, OTHER_BANG, PROTO, toyTokens, WORLD } from "../../support/toy-text-model.ts";

const model = "toys/toy";
const greeting = { tokens: [HELLO, WORLD, EOS] };
const messages = [{ role: "user", content: "hi" } as const];

describe("completions", () => {
  test("a reply ends at the end token, which counts but does not print", async () => {
    const { openai } = await serveScript({ ...greeting, cachedTokens: 2 });
    const reply = await openai.completions.create({ model, prompt: "hi" });
    expect(reply).toMatchObject({
      id: `cmpl-${reply._request_id}`,
      object: "text_completion",
      model,
      choices: [{ index: 0, text: "Hello world", finish_reason: "stop", stop_reason: null, logprobs: null }],
      usage: { prompt_tokens: 3, completion_tokens: 3, total_tokens: 6, prompt_tokens_details: { cached_tokens: 2 } },
    });
  });

  test.each([
    { fields: { max_tokens: 2 }, text: "Hello world", finish: "length", reason: null, count: 2 },
    { fields: { max_tokens: 4 }, text: "Hello world. END of\ufffd", finish: "length", reason: null, count: 4 },
    { fields: {}, text: "Hello world. END of😀", finish: "stop", reason: null, count: 8 },
    { fields: { stop: "END" }, text: "Hello world. ", finish: "stop", reason: "END", count: 3 },
    { fields: { stop: ["x", "lo wo"] }, text: "Hel", finish: "stop", reason: "lo wo", count: 2 },
    { fields: { stop: "f😀" }, text: "Hello world. END o", finish: "stop", reason: "f😀", count: 7 },
    { fields: { stop: "world!", max_tokens: 2 }, text: "Hello world", finish: "length", reason: null, count: 2 },
    {
      fields: { stop: "wo", include_stop_str_in_output: true },
      text: "Hello wo",
      finish: "stop",
      reason: "wo",
      count: 2,
    },
    { fields: { stop_token_ids: [WORLD] }, text: "Hello", finish: "stop", reason: WORLD, count: 2 },
    { fields: { echo: true, stop: ["hi", " w"] }, text: "hiHello", finish: "stop", reason: " w", count: 2 },
    {
      fields: { ignore_eos: true, max_tokens: 9 },
      text: "Hello world. END of😀!",
      finish: "length",
      reason: null,
      count: 9,
    },
    {
      fields: { ignore_eos: true, max_tokens: 9, skip_special_tokens: false },
      text: "Hello world. END of😀</s>!",
      finish: "length",
      reason: null,
      count: 9,
    },
  ])("plain and streamed replies agree for $fields", async ({ fields, text, finish, reason, count }) => {
    const { post } = await serveScript({ tokens: toyTokens("Hello world. END of😀</s>!") });
    const body = { prompt: "hi", ...fields };
    const plain = await (await post("/v1/completions", body)).json();
    expect(plain.choices[0]).toMatchObject({ text, finish_reason: finish, stop_reason: reason });
    expect(plain.usage.completion_tokens).toBe(count);

    const streamed = { ...body, stream: true, stream_options: { include_usage: true } };
    const events = await eventsOf(await post("/v1/completions", streamed));
    expect(events.pop()).toMatchObject({ choices: [], usage: plain.usage });
    expect(events.map((event) => event.choices[0].text).join("")).toBe(text);
    expect(events.map((event) => event.choices[0].finish_reason)).toEqual([...Array(count - 1).fill(null), finish]);
  });

  test("a list of prompts gets a choice each, and one usage", async () => {
    const { openai, engine } = await serveScript(greeting);
    const reply = await openai.completions.create({ model, prompt: [[97], [98, 99]], echo: true });
    expect(engine.requests.map((request) => request.prompt)).toEqual([[97], [98, 99]]);
    expect(reply.choices).toMatchObject([
      { index: 0, text: "aHello world" },
      { index: 1, text: "bcHello world" },
    ]);
    expect(reply.usage).toMatchObject({ prompt_tokens: 3, completion_tokens: 6 });

    const texts = ["", ""];
    for await (const chunk of await openai.completions.create({
      model,
      prompt: ["a", "b"],
      echo: true,
      stream: true,
    })) {
      texts[chunk.choices[0].index] += chunk.choices[0].text;
    }
    expect(texts).toEqual(["aHello world", "bHello world"]);
  });

  test("echo scores every prompt token but the first, and places each in the text", async () => {
    const { openai } = await serveScript({ tokens: [WORLD], alternatives: [WORLD, HELLO] });
    const reply = await openai.completions.create({ model, prompt: "😀Hello", echo: true, logprobs: 1, max_tokens: 1 });
    const parts = ["bytes:\\xf0", "bytes:\\x9f", "bytes:\\x98", "bytes:\\x80"];
    expect(reply.choices[0].text).toBe("😀Hello world");
    expect(reply.choices[0].logprobs).toEqual({
      tokens: ["<s>", ...parts, "Hello", " world"],
      token_logprobs: [null, ...parts.map(() => UNLIKELY), -1, -0.5],
      top_logprobs: [
        null,
        ...parts.map((part) => ({ " world": -0.5, [part]: UNLIKELY })),
        { " world": -0.5, Hello: -1 },
        { " world": -0.5 },
      ],
      text_offset: [0, 0, 0, 0, 0, 1, 6],
    });
  });

  test("a prompt that fills the context can be scored with max_tokens 0", async () => {
    const { openai } = await serveScript(greeting);
    const prompt = Array(64).fill(97);
    const { choices, usage } = await openai.completions.create({
      model,
      prompt,
      echo: true,
      logprobs: 0,
      max_tokens: 0,
    });
    expect(choices[0]).toMatchObject({ text: "a".repeat(64), finish_reason: "length" });
    expect(choices[0].logprobs?.token_logprobs).toEqual([null, ...Array(63).fill(UNLIKELY)]);
    expect(usage?.completion_tokens).toBe(0);
  });

  test("no alternative is lost when two print alike or one is named like a JavaScript property", async () => {
    const { openai } = await serveScript({ tokens: [33], alternatives: [OTHER_BANG, 33, PROTO] });
    const reply = await openai.completions.create({ model, prompt: "a", logprobs: 3, max_tokens: 1 });
    expect(Object.entries(reply.choices[0].logprobs?.top_logprobs?.[0] ?? {})).toEqual([
      [`token_id:${OTHER_BANG}`, -0.5],
      ["!", -1],
      ["__proto__", -1.5],
    ]);
  });

  test("return_token_ids gives the prompt's ids once, and the reply's", async () => {
    const { post } = await serveScript(greeting);
    const body = { prompt: "a", return_token_ids: true, add_special_tokens: false };
    const { choices } = await (await post("/v1/completions", body)).json();
    expect(choices[0]).toMatchObject({ prompt_token_ids: [97], token_ids: [HELLO, WORLD, EOS] });
    const events = await eventsOf(await post("/v1/completions", { ...body, add_special_tokens: true, stream: true }));
    expect(events.map(({ choices: [choice] }) => [choice.prompt_token_ids, choice.token_ids])).toEqual([
      [[BOS, 97], [HELLO]],
      [undefined, [WORLD]],
      [undefined, [EOS]],
    ]);
  });

  test("continuous_usage_stats puts the running usage in every chunk", async () => {
    const { post } = await serveScript(greeting);
    const stream_options = { include_usage: true, continuous_usage_stats: true };
    const events = await eventsOf(await post("/v1/completions", { prompt: "a", stream: true, stream_options }));
    expect(events.map((event) => event.usage.completion_tokens)).toEqual([1, 2, 3, 3]);
  });
});

describe("sampling values", () => {
  test("come from the request, else the model, else OpenAI's defaults; null is absent", async () => {
    const { post, engine, model } = await serveScript(greeting);
    model.text.samplingDefaults = { temperature: 0.6, topP: 0.9, topK: 20, minP: 7 };
    const fields = { top_p: 0.5, top_k: -1, presence_penalty: -1, logit_bias: { 5: -100 } };
    const nulls = { temperature: null, stop: null, logprobs: null, n: null, seed: null, model: null };
    await post("/v1/completions", { prompt: "a", ...fields, ...nulls, user: "ignored" });
    expect(engine.requests[0]).toMatchObject({ maxTokens: 16, topLogprobs: undefined, scorePrompt: false });
    expect(engine.requests[0].sampling).toEqual({
      temperature: 0.6,
      topP: 0.5,
      topK: 0,
      minP: 0,
      repetitionPenalty: 1,
      frequencyPenalty: 0,
      presencePenalty: -1,
      logitBias: new Map([[5, -100]]),
      seed: expect.any(BigInt),
    });
  });

  test("the default max_tokens shrinks to what fits", async () => {
    const { post, engine } = await serveScript(greeting);
    await post("/v1/completions", { prompt: Array(60).fill(1) });
    await post("/v1/chat/completions", { messages });
    expect(engine.requests.map((request) => request.maxTokens)).toEqual([4, 64 - "user:hi;>".length]);
  });

  test.each([
    ["0", 0n],
    ["-1", 2n ** 64n - 1n],
    ["9007199254740993", 2n ** 53n + 1n],
    ["9223372036854775807", 2n ** 63n - 1n],
    ["-9223372036854775808", 2n ** 63n],
  ])("seed %s keeps every bit", async (written, seed) => {
    const { post, engine } = await serveScript(greeting);
    await post("/v1/completions", `{"prompt": "\\"seed\\": 1,", "seed" : ${written}, "extra": {"seed": 2}}`);
    expect(engine.requests[0].sampling.seed).toBe(seed);
    expect(engine.requests[0].prompt).toEqual(toyTokens('<s>"seed": 1,'));
  });

  test("each prompt with no seed gets its own", async () => {
    const { post, engine } = await serveScript(greeting);
    await post("/v1/completions", { prompt: ["a", "a"] });
    expect(engine.requests[0].sampling.seed).not.toBe(engine.requests[1].sampling.seed);
  });
});

describe("chat", () => {
  test("content parts are joined and rendered with the template", async () => {
    const { openai, engine } = await serveScript(greeting);
    const content = ["a", "b"].map((text) => ({ type: "text", text }) as const);
    const reply = await openai.chat.completions.create({
      model,
      messages: [
        { role: "developer", content: "s" },
        { role: "user", content },
      ],
      max_completion_tokens: 5,
    });
    expect(engine.requests[0]).toMatchObject({ prompt: toyTokens("system:s;user:a\nb;>"), maxTokens: 5 });
    expect(reply).toMatchObject({
      object: "chat.completion",
      choices: [{ message: { role: "assistant", content: "Hello world" }, finish_reason: "stop" }],
    });
  });

  test("the SDK's stream accumulator rebuilds the plain reply, with log-probabilities", async () => {
    const { openai } = await serveScript({ tokens: toyTokens("Helloé</s>"), alternatives: [HELLO, WORLD] });
    const body = { model, messages, logprobs: true, top_logprobs: 1 };
    const plain = await openai.chat.completions.create(body);
    const top_logprobs = [{ token: "Hello", logprob: -0.5, bytes: [72, 101, 108, 108, 111] }];
    expect(plain.choices[0].logprobs?.content?.slice(0, 2)).toEqual([
      { ...top_logprobs[0], top_logprobs },
      { token: "bytes:\\xc3", logprob: UNLIKELY, bytes: [0xc3], top_logprobs },
    ]);
    const stream = openai.chat.completions.stream({ ...body, stream_options: { include_usage: true } });
    expect(await stream.finalChatCompletion()).toMatchObject({ choices: plain.choices, usage: plain.usage });
  });
});

test("/tokenizer_info names the special tokens, and has null for what the model lacks", async () => {
  const { httpAddress } = await serveScript(greeting);
  expect(await (await fetch(`${httpAddress}/tokenizer_info`)).json()).toEqual({
    bos_token: "<s>",
    eos_token: "</s>",
    unk_token: null,
    pad_token: null,
    chat_template: null,
    model_max_length: 64,
  });
});
