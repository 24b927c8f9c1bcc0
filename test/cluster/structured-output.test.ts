import { expect, onTestFinished, test } from "vitest";
import { CASES } from "../../cli/bench/structured/schemas.ts";
import { validatorOf } from "../../cli/bench/structured/validator.ts";
import { fullTokenSet } from "../../common/token-set.ts";
import type { GrammarState } from "../../coordinator/engine/engine.ts";
import { Generation } from "../../coordinator/generation/generation.ts";
import type { GenerationRequest } from "../../coordinator/generation/request.ts";
import { toTokenRequests } from "../../coordinator/generation/token-requests.ts";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { GrpcCaller, inference } from "../support/scripted-apis.ts";
import { tokensFrom } from "../support/token-requests.ts";

const tiny = fixturePath("tiny-llama");
const END = 2;
const prompt = tokensFrom(20, 13);
const prompts = [{ kind: "tokens" as const, tokens: prompt }];
const { signal } = new AbortController();

async function choicesOf(server: RealServer, fields: object, path = "/v1/completions") {
  const response = await server.post(path, { prompt, max_tokens: 900, seed: 1, temperature: 1, ...fields });
  const { choices, error } = await response.json();
  if (error) throw new Error(`${response.status} ${error.param}: ${error.message}`);
  return choices as { text: string; finish_reason: string; message: { content: string } }[];
}

test("every way of asking gives replies that fit", async () => {
  const server = await serveModel(tiny, { threads: 1 });
  const textOf = async (fields: object) => (await choicesOf(server, fields))[0].text;
  // Random weights would seldom close a string that has no limit.
  const [quote] = await server.model.text.tokenizer.encode('"', false);
  for (const [name, , schema] of CASES.filter((_, place) => place % 4 === 3)) {
    const fields = {
      n: 2,
      logit_bias: { [quote]: 4 },
      response_format: { type: "json_schema", json_schema: { name, schema } },
    };
    for (const { text, finish_reason } of await choicesOf(server, fields)) {
      expect([finish_reason, validatorOf(schema)(text)], `${name}: ${text}`).toEqual(["stop", undefined]);
    }
  }
  expect(await textOf({ guided_json: '{"const": [1]}', ignore_eos: true })).toBe("[1]");
  expect(await textOf({ structured_outputs: { json: { const: "é" }, regex: null } })).toBe('"é"');
  expect(await textOf({ guided_regex: "\\d{3}" })).toMatch(/^\d{3}$/);
  expect(await textOf({ guided_choice: ["yes", "no"], min_tokens: 9 })).toMatch(/^(yes|no)$/);
  expect(await textOf({ response_format: { type: "json_object" }, max_tokens: 2 })).toMatch(/^\{["}]/);
  const chat = { messages: [{ role: "user", content: "Hi" }], structured_outputs: { choice: ["a b"] } };
  expect((await choicesOf(server, chat, "/v1/chat/completions"))[0].message.content).toBe("a b");
  const tools = [
    { type: "function", function: { name: "f", parameters: { properties: { a: { const: 1 } }, required: ["a"] } } },
  ];
  const forced = { messages: chat.messages, tools, tool_choice: "required", parallel_tool_calls: false };
  const [{ message }] = await choicesOf(server, forced, "/v1/chat/completions");
  expect(message).toMatchObject({
    tool_calls: [{ function: { name: "f", arguments: expect.stringMatching(/^\{"a": ?1\}$/) } }],
  });

  const grpc = new GrpcCaller(server.grpcAddress);
  onTestFinished(() => grpc.client.close());
  const ask = (fields: object) => grpc.call(inference.Generate, { prompt: "Hi", ...fields });
  expect(await ask({ structuredOutputs: { choice: { choices: ["only"] } } })).toMatchObject({
    choices: [{ text: "only" }],
  });
  await expect(ask({ structuredOutputs: { json: "{" } })).rejects.toThrow(/INVALID_ARGUMENT.*not valid JSON/);

  await expect(textOf({ guided_json: { not: {} } })).rejects.toThrow(/400 guided_json: .* keyword not at "#"/);
  await expect(textOf({ guided_regex: "a", guided_choice: ["a"] })).rejects.toThrow(
    /400 .* together with guided_regex/,
  );
  await expect(textOf({ structured_outputs: { grammar: "x" } })).rejects.toThrow(/400 .*grammar is not supported/);
  await expect(textOf({ guided_regex: '"x', allowed_token_ids: [quote] })).rejects.toThrow(/400 .* No token can go on/);
  await server.expectIdle();
});

test("least lengths, allowed tokens, late starts and slow grammars", async () => {
  const server = await serveModel(tiny, { threads: 1 });
  const { model, engine } = server;
  const eager = { prompt, max_tokens: 20, ignore_eos: false, logit_bias: { [END]: 100, 40: 50 } };
  expect((await server.complete({ ...eager, min_tokens: 3 })).tokens).toEqual([40, 40, 40, END]);
  const stop = model.text.tokenizer.decode([40, 40], true);
  expect((await server.complete({ ...eager, logit_bias: { 40: 50 }, min_tokens: 3, stop })).tokens).toHaveLength(4);

  const { tokens, logprobs } = await server.complete({ ...eager, allowed_token_ids: [50, 60], logprobs: 1 });
  expect(tokens.filter((token) => token === 50 || token === 60)).toHaveLength(20);
  const scored = await server.complete({ prompt: [...prompt, ...tokens], max_tokens: 0, echo: true, logprobs: 1 });
  expectClose(logprobs, scored.logprobs.slice(prompt.length), 1e-3);

  const sampling = { temperature: 0, logitBias: { [END]: 100, 40: 50 } };
  const late: GenerationRequest = {
    prompts,
    sampling,
    constraint: { kind: "choice", choices: ["ok"], afterToken: 40 },
  };
  const { choices } = await (await Generation.start(model, late, signal)).collect();
  expect(choices[0].text).toBe(`${model.text.tokenizer.decode([40], true)}ok`);

  const allowed = fullTokenSet(model.config.vocabularySize);
  let [fail, closed] = [(_: Error) => {}, false];
  const advance = () => new Promise<GrammarState>((_, reject) => (fail = reject));
  const grammar = { first: { allowed, mayEnd: false }, open: () => ({ advance, close: () => (closed = true) }) };
  const [job] = await toTokenRequests(model, { prompts, sampling: {} }, signal);
  const restriction = { minTokens: 0, allowed, allowsAll: true, grammar };
  const stuck = engine.generate({ ...job, restriction }, signal)[Symbol.asyncIterator]();
  await stuck.next();
  expect((await server.complete({ prompt, max_tokens: 10 })).tokens).toHaveLength(10);
  fail(new Error("no mask"));
  await expect(stuck.next()).rejects.toThrow("no mask");
  expect(closed).toBe(true);
  await server.expectIdle();
});

test("constrained replies are the same through preemption, speculation, two ranks and a rank's death", async () => {
  const schema = { type: "array", items: { type: "string", minLength: 8, maxLength: 12 }, minItems: 8, maxItems: 8 };
  const request: GenerationRequest = {
    prompts,
    n: 3,
    maxTokens: 200,
    sampling: { temperature: 1, seed: 3n },
    constraint: { kind: "json", schema },
  };
  const calm = await serveModel(tiny, { threads: 1 });
  const expected = (await (await Generation.start(calm.model, request, signal)).collect()).choices.map(
    ({ text }) => text,
  );
  expect(expected.map(validatorOf(schema))).toEqual([undefined, undefined, undefined]);

  const speculativeConfig = { numSpeculativeTokens: 4, promptLookupMin: 1, promptLookupMax: 3 };
  const server = await serveModel(tiny, {
    threads: 1,
    tensorParallelSize: 2,
    speculativeConfig,
    kvCacheMemoryBytes: 240 * 1024,
  });
  const texts = ["", "", ""];
  let pieces = 0;
  await (await Generation.start(server.model, request, signal)).stream(({ index, text }) => {
    texts[index] += text;
    if (++pieces === 40) process.kill(server.status().ranks[1].pid, "SIGKILL");
  });
  expect(texts).toEqual(expected);
  expect(server.status().failures).toBe(1);
  expect(server.status().preemptions).toBeGreaterThan(0);

  const policies = { retention: "h2o:budget=48", decode: "resa" };
  const [{ text }] = await choicesOf(calm, { guided_json: schema, policies });
  expect(validatorOf(schema)(text), text).toBeUndefined();
  await server.expectIdle();
});
