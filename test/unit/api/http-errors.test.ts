import { expect, test, vi } from "vitest";
import { serveScript } from "../../support/scripted-apis.ts";
import { EOS, HELLO } from "../../support/toy-text-model.ts";

const script = { tokens: [HELLO, EOS] };
const messages = [{ role: "user", content: "hi" }];

type Refusal = [fields: object, param: string, message: RegExp];

async function expectRefusals(path: string, base: object, refusals: Refusal[]): Promise<void> {
  const { post, engine } = await serveScript(script);
  for (const [fields, param, message] of refusals) {
    const response = await post(path, { ...base, stream: true, ...fields });
    expect
      .soft([response.status, await response.json()])
      .toEqual([
        400,
        { error: { message: expect.stringMatching(message), type: "BadRequestError", param, code: 400 } },
      ]);
  }
  expect(engine.requests).toEqual([]);
}

test("a bad completion is refused by name, before a stream opens", async () => {
  await expectRefusals("/v1/completions", { prompt: "hi" }, [
    [{ prompt: null }, "prompt", /prompt is required/],
    [{ prompt: [1, "a"] }, "prompt", /must be a string, a list of token ids/],
    [{ prompt: [] }, "prompt", /empty/],
    [{ prompt: "", add_special_tokens: false }, "prompt", /empty/],
    [{ prompt: [263] }, "prompt", /263.*0 to 262/],
    [{ prompt: [[1], [-1]] }, "prompt", /-1.*vocabulary/],
    [{ prompt: [1.5] }, "prompt", /1\.5/],
    [{ prompt: Array(257).fill("a") }, "prompt", /limit is 256/],
    [{ prompt: Array(65).fill(1) }, "prompt", /65 tokens.*maximum context length is 64.*--max-model-len, up to 128/],
    [{ prompt: Array(64).fill(1) }, "prompt", /no room/],
    [{ max_tokens: 62 }, "max_tokens", /3 tokens.*62.*only 61/],
    [{ max_tokens: 0 }, "max_tokens", /positive integer/],
    [{ max_tokens: -1, echo: true }, "max_tokens", /-1/],
    [{ max_tokens: 1.5 }, "max_tokens", /integer/],
    [{ temperature: -0.1 }, "temperature", /between 0 and 100/],
    [{ temperature: "hot" }, "temperature", /must be a finite number/],
    [{ top_p: 0 }, "top_p", /above 0/],
    [{ top_p: 1.1 }, "top_p", /at most 1/],
    [{ top_k: -2 }, "top_k", /-2/],
    [{ top_k: 0.5 }, "top_k", /integer/],
    [{ min_p: 2 }, "min_p", /between 0 and 1/],
    [{ repetition_penalty: 0 }, "repetition_penalty", /not 0/],
    [{ frequency_penalty: 3 }, "frequency_penalty", /-2 and 2/],
    [{ presence_penalty: -3 }, "presence_penalty", /-2 and 2/],
    [{ seed: 1.5 }, "seed", /seed must be an integer/],
    [{ seed: 2 ** 63 }, "seed", /64-bit/],
    [{ seed: 1e300 }, "seed", /64-bit/],
    [{ logit_bias: { hello: 1 } }, "logit_bias", /"hello"/],
    [{ logit_bias: { 263: 1 } }, "logit_bias", /vocabulary/],
    [{ logit_bias: { 1: 101 } }, "logit_bias", /-100 and 100/],
    [{ logit_bias: { ...Array(1025).fill(1) } }, "logit_bias", /limit is 1024/],
    [{ logprobs: 21 }, "logprobs", /0 and 20/],
    [{ stop: [""] }, "stop", /empty/],
    [{ stop: "\ud83d" }, "stop", /surrogate/],
    [{ stop: Array(65).fill("a") }, "stop", /limit is 64/],
    [{ stop: "a".repeat(1025) }, "stop", /limit is 1024/],
    [{ stop_token_ids: [263] }, "stop_token_ids", /vocabulary/],
    [{ stream_options: { include_usage: 1 } }, "stream_options", /stream_options\.include_usage must be true or false/],
    [{ best_of: 2 }, "best_of", /best_of is not supported/],
    [{ min_tokens: -1 }, "min_tokens", /whole number/],
    [{ min_tokens: 3, max_tokens: 2 }, "min_tokens", /more than max_tokens/],
    [{ min_tokens: 17, max_tokens: null }, "min_tokens", /max_tokens, which is 16/],
    [{ allowed_token_ids: [] }, "allowed_token_ids", /not be empty/],
    [{ allowed_token_ids: [9999] }, "allowed_token_ids", /outside the vocabulary/],
    [{ policies: { retention: "h3o" } }, "policies", /choose from dense/],
  ]);
});

test("a bad chat request is refused by name, before a stream opens", async () => {
  await expectRefusals("/v1/chat/completions", { messages }, [
    [{ messages: null }, "messages", /required/],
    [{ messages: [] }, "messages", /at least one/],
    [{ messages: Array(4097).fill({}) }, "messages", /limit is 4096/],
    [{ messages: [{ content: "a" }] }, "messages", /messages\[0\]\.role is required/],
    [{ messages: [{ role: "user" }] }, "messages", /messages\[0\]\.content is required/],
    [{ messages: [{ role: "user", content: [{ type: "image_url" }] }] }, "messages", /"image_url"/],
    [{ messages: [{ role: "assistant", tool_calls: [{}] }] }, "messages", /tool_calls/],
    [{ messages: [{ role: "tool", content: "a" }] }, "messages", /template refused/],
    [{ top_logprobs: 2 }, "top_logprobs", /needs logprobs/],
    [{ logprobs: true, top_logprobs: 21 }, "top_logprobs", /0 and 20/],
    [{ tools: [{ type: "function" }] }, "tools", /tools\[0\]\.function is required/],
    [{ response_format: { type: "structural_tag" } }, "response_format", /must be text, json_object/],
  ]);
});

test("an unsupported field is accepted with a value that changes nothing", async () => {
  const { post } = await serveScript(script);
  const fields = { n: 1, tools: [], tool_choice: "auto", response_format: { type: "text" }, min_tokens: 0 };
  expect((await post("/v1/chat/completions", { messages, ...fields })).status).toBe(200);
});

test("a prompt past the pool names the flag that enlarges it", async () => {
  const { openai, engine } = await serveScript(script);
  engine.lengthLimitedBy = "pool";
  const reply = openai.completions.create({ model: "toys/toy", prompt: "a".repeat(70) });
  await expect(reply).rejects.toThrow(/400.*KV pool.*--kv-cache-memory-bytes/);
});

test("an oversized text is refused without being tokenized", async () => {
  const { post, model } = await serveScript(script);
  const encoders = [vi.spyOn(model.text.tokenizer, "encode"), vi.spyOn(model.text, "encodeChat")];
  const content = "a".repeat(64 * 9 + 1);
  const responses = [
    await post("/v1/completions", { prompt: content }),
    await post("/v1/chat/completions", { messages: [{ role: "user", content }] }),
    await post("/tokenize", { prompt: "a".repeat(2 ** 20 + 1) }),
  ];
  for (const response of responses) expect((await response.json()).error.message).toMatch(/has \d+ bytes/);
  for (const encoder of encoders) expect(encoder).not.toHaveBeenCalled();
});

test.each([
  ["bad JSON", "/v1/completions", '{"prompt": ', 400, /not valid JSON/],
  ["no body", "/v1/completions", "", 400, /JSON/],
  ["a list for a body", "/v1/chat/completions", "[]", 400, /JSON object/],
  ["an infinite number", "/v1/completions", '{"prompt": "a", "temperature": 1e999}', 400, /temperature/],
  ["a huge body", "/v1/completions", " ".repeat(2 ** 23 + 1), 413, /limit of 8388608/],
  ["another model", "/v1/completions", '{"prompt": "a", "model": "gpt-4"}', 404, /"gpt-4".*"toys\/toy"/],
  ["another route", "/v1/embeddings", "{}", 404, /no route/],
  ["a bad URL", "/v1/%zz", "{}", 400, /url/],
  ["a token past the vocabulary", "/detokenize", '{"tokens": [263]}', 400, /vocabulary/],
  ["nothing to tokenize", "/tokenize", "{}", 400, /exactly one/],
])("%s gets the error body", async (_, path, body, code, message) => {
  const { post } = await serveScript(script);
  const response = await post(path, body);
  expect(response.status).toBe(code);
  expect((await response.json()).error).toMatchObject({ code, message: expect.stringMatching(message) });
});

test("the server's own fault is a 500 whose cause is logged, without the prompt or the key", async () => {
  const { openai, engine, log } = await serveScript(script, "sesame");
  vi.spyOn(engine, "generate").mockImplementation(() => {
    throw new TypeError("a bug");
  });
  await expect(openai.completions.create({ model: "toys/toy", prompt: "private" })).rejects.toThrow(/^500/);
  expect(log.join()).toContain("a bug");
  expect(log.join()).not.toMatch(/private|sesame/);
});
