import { once } from "node:events";
import { Metadata, type ServiceDefinition, status } from "@grpc/grpc-js";
import { service as health } from "grpc-health-check";
import { expect, test } from "vitest";
import { packageRoot } from "../../../common/installation.ts";
import { toGenerationRequest } from "../../../coordinator/grpc/vllm/requests.ts";
import { loadContract } from "../../../proto/load.ts";
import { scriptedModel, serveScript } from "../../support/scripted-apis.ts";
import { UNLIKELY } from "../../support/scripted-engine.ts";
import { BOS, EOS, HELLO, toyTextModel, WORLD } from "../../support/toy-text-model.ts";

const serviceOf = (file: string, name: string) => loadContract(packageRoot, file)[name] as ServiceDefinition;
const { Generate, GenerateStream } = serviceOf("vllm/inference.proto", "vllm.Inference");
const { GetServerInfo, GetModelInfo, Abort } = serviceOf("vllm/control.proto", "vllm.Control");

const greeting = { tokens: [HELLO, WORLD, EOS] };
const neverEnds = { tokens: [HELLO] };
const text = "a";

test("an empty request is greedy, for 20 tokens, and gives only text and counts", async () => {
  const { grpc, engine, model } = await serveScript(greeting);
  const nothing = { tokenIds: [], logprobs: [], ranks: [], candidateTokens: [] };
  const finishInfo = { numOutputTokens: 3, finishReason: "STOP", eosTokenId: EOS };
  expect(await grpc.call(Generate, { text, sampling: {}, decoding: {}, stopping: {}, kv: {} })).toMatchObject({
    promptInfo: { numPromptTokens: 2, ...nothing },
    outputs: { text: "Hello world", numTokens: 3, ...nothing, finishInfo },
  });
  const sampling = { temperature: 0, topP: 1, repetitionPenalty: 1 };
  expect(engine.requests[0]).toMatchObject({ prompt: [BOS, 97], maxTokens: 20, sampling, topLogprobs: undefined });

  model.text = toyTextModel({ temperature: 0.6, topK: 5, repetitionPenalty: 1.5 });
  await grpc.call(Generate, { text, sampling: { topK: 0 }, decoding: { repetitionPenalty: 0 } });
  expect(engine.requests[1].sampling).toMatchObject({ temperature: 0.6, topK: 0, repetitionPenalty: 1.5 });
});

test("settings reach the engine, and each way of stopping is named", async () => {
  const { grpc, engine } = await serveScript(greeting);
  const request = {
    ...{ tokenIds: { ids: [1, 2, 3] }, truncatePromptTokens: 2, temperature: 0.7, priority: -3 },
    sampling: { numSequences: 1, topK: 4, topP: 0.9, minP: 0.1, seed: "-1" },
    decoding: { presencePenalty: 0.5, frequencyPenalty: -1, repetitionPenalty: 0.01, logitBias: { 7: 2 } },
    stopping: { maxNewTokens: 5, stopTokenIds: [WORLD], ignoreEos: true, thinkingTokenBudget: -1 },
    response: { outputText: false },
    kv: { cacheSalt: "salt", kvTransferParams: {} },
    ...{ sessionId: "s", watermarking: true, kvHints: {} },
  };
  const { outputs } = await grpc.call(Generate, request);
  expect(outputs).toMatchObject({ text: "", finishInfo: { finishReason: "STOP", stopTokenId: WORLD } });
  const [job] = engine.requests;
  expect(job).toMatchObject({ prompt: [2, 3], maxTokens: 5, priority: -3, cacheSalt: "salt" });
  expect(job.stopTokens).toEqual(new Set([WORLD]));
  expect(job.sampling).toMatchObject({
    ...{ temperature: 0.7, topK: 4, topP: 0.9, minP: 0.1, seed: 2n ** 64n - 1n, logitBias: new Map([[7, 2]]) },
    ...{ presencePenalty: 0.5, frequencyPenalty: -1, repetitionPenalty: 0.01 },
  });

  const kv = { bypassPrefixCache: true, cacheSalt: "salt" };
  const end = async (stopping: object) => (await grpc.call(Generate, { text, stopping, kv })).outputs;
  expect(await end({ maxNewTokens: 1 })).toMatchObject({ text: "Hello", finishInfo: { finishReason: "LENGTH" } });
  expect(await end({ stopStrings: ["o w"], includeStopStrings: true })).toMatchObject({
    text: "Hello w",
    finishInfo: { finishReason: "STOP", stopString: "o w" },
  });
  expect(new Set(engine.requests.map(({ cacheSalt }) => cacheSalt)).size).toBe(3);
});

test("constraints are read in both spellings, and zeros restrict nothing", () => {
  const read = (fields: object) =>
    toGenerationRequest(scriptedModel(greeting), Generate.requestDeserialize(Generate.requestSerialize(fields)));
  for (const [fields, constraint] of [
    [{ json: '{"type": "null"}' }, { kind: "json", schema: { type: "null" } }],
    [{ regex: "" }, { kind: "regex", pattern: "" }],
    [{ choice: { choices: ["x"] } }, { kind: "choice", choices: ["x"] }],
    [{ jsonObject: true }, { kind: "object" }],
  ]) {
    expect(read({ text, decoding: fields }).constraint).toMatchObject(constraint);
    expect(read({ text, decoding: { structuredOutput: fields } }).constraint).toMatchObject(constraint);
  }
  const restricted = read({ text, decoding: { allowedTokenIds: [0] }, stopping: { minNewTokens: 2 } });
  expect(restricted).toMatchObject({ allowedTokenIds: [0], minTokens: 2 });
  const free = read({ text, decoding: { jsonObject: false }, stopping: {} });
  expect(free).toMatchObject({ allowedTokenIds: undefined, minTokens: undefined, constraint: undefined });
});

test("a stream gives the prompt's scores first, and then the unary reply in pieces", async () => {
  const { grpc } = await serveScript({ ...greeting, alternatives: [HELLO, 97, WORLD], cachedTokens: 1 });
  const response = {
    ...{ promptTokenIds: true, promptLogprobs: true },
    ...{ outputTokenIds: true, outputLogprobs: true, outputCandidates: { topN: 1 } },
  };
  const whole = await grpc.call(Generate, { text, response });
  expect(whole).toMatchObject({
    promptInfo: {
      tokenIds: [BOS, 97],
      logprobs: [0, -1],
      ranks: [0, 2],
      candidateTokens: [{ tokens: [] }, { tokens: [] }],
    },
    outputs: {
      ...{ text: "Hello world", tokenIds: greeting.tokens, logprobs: [-0.5, -1.5, UNLIKELY], ranks: [1, 3, 0] },
      candidateTokens: Array(3).fill({ tokens: [{ id: HELLO, logprob: -0.5, rank: 1 }] }),
      finishInfo: { numCachedTokens: 1 },
    },
  });

  const [first, ...pieces] = await grpc.stream(GenerateStream, { text, response }).toArray();
  expect(first).toEqual({ promptInfo: whole.promptInfo, outputs: null });
  expect(
    pieces.map(({ promptInfo, outputs }) => [promptInfo, outputs.text, outputs.ranks, outputs.finishInfo]),
  ).toEqual([
    [undefined, "Hello", [1], undefined],
    [undefined, " world", [3], undefined],
    [undefined, "", [0], whole.outputs.finishInfo],
  ]);
});

test("what would change the result and is unsupported is refused by name", async () => {
  const { grpc, engine } = await serveScript(greeting);
  const filled = { fields: { remote: { boolValue: true } } };
  for (const [fields, named] of [
    [{ text: undefined }, "text and token_ids"],
    [{ media: [{}] }, "media"],
    [{ loraName: "x" }, "lora_name"],
    [{ sampling: { numSequences: 2 } }, "sampling.num_sequences"],
    [{ sampling: { topP: 0 } }, "top_p"],
    [{ decoding: { badWordsTokenIds: [{ ids: [1] }] } }, "decoding.bad_words_token_ids"],
    [{ decoding: { grammar: "" } }, "decoding.grammar"],
    [{ decoding: { structuredOutput: { structuralTag: "{}" } } }, "decoding.structured_output.structural_tag"],
    [{ decoding: { json: "{" } }, "decoding.json is not valid JSON"],
    [{ decoding: { regex: "a", structuredOutput: { jsonObject: true } } }, "not both"],
    [{ decoding: { regex: "a" }, engineReasoningGate: { reasoningEnded: false } }, "engine_reasoning_gate"],
    [{ stopping: { thinkingTokenBudget: 0 } }, "stopping.thinking_token_budget"],
    [{ response: { outputCandidates: { all: true } } }, "response.output_candidates.all"],
    [{ response: { promptCandidates: { tokenIds: { ids: [1] } } } }, "response.prompt_candidates.token_ids"],
    [{ response: { outputCandidates: { topN: 21 } } }, "response.output_candidates.top_n"],
    [{ kv: { kvTransferParams: filled } }, "kv.kv_transfer_params"],
    [{ kv: { ecTransferParams: filled } }, "kv.ec_transfer_params"],
  ] as const) {
    const refusal = { code: status.INVALID_ARGUMENT, details: expect.stringContaining(named) };
    await expect(grpc.call(Generate, { text, ...fields })).rejects.toMatchObject(refusal);
  }
  await expect(grpc.call(Generate, { text, model: "other" })).rejects.toMatchObject({ code: status.NOT_FOUND });
  expect(engine.requests).toEqual([]);
});

test("Abort ends the calls that it names with what they have, and no other", async () => {
  const { grpc, engine, model, log } = await serveScript(neverEnds);
  const other = grpc.stream(GenerateStream, { text, requestId: "other" }).on("error", () => {});
  const streamed = grpc.stream(GenerateStream, { text, requestId: "mine" }).toArray();
  const whole = grpc.call(Generate, { text, requestId: "mine" });
  await expect.poll(() => engine.updatesRead).toBe(3);
  await grpc.call(Abort, { requestIds: ["unknown", "", "mine"] });

  const finishInfo = { finishReason: "ABORTED", numOutputTokens: 1 };
  expect((await whole).outputs).toMatchObject({ text: "Hello", finishInfo });
  expect((await streamed).slice(1)).toMatchObject([
    { outputs: { text: "Hello" } },
    { outputs: { text: "", finishInfo } },
  ]);
  expect([engine.openRequests, model.tallies.finished.abort]).toEqual([1, 2]);
  expect(Object.values(model.tallies.failed).filter(Boolean)).toEqual([]);
  const line = { request_id: "mine", route: "/vllm.Inference/Generate", status: "OK", completion_tokens: 1 };
  await expect.poll(() => log.map((line) => JSON.parse(line))).toContainEqual(expect.objectContaining(line));

  other.cancel();
  await expect.poll(() => engine.openRequests).toBe(0);
});

test("a failure of the engine is a status, and the health service follows", async () => {
  const { grpc, engine } = await serveScript(neverEnds);
  const states = () =>
    Promise.all(["vllm.Inference", "vllm.Control"].map((service) => grpc.call(health.Check, { service })));
  expect(await states()).toEqual(Array(2).fill({ status: "SERVING" }));
  const stream = grpc.stream(GenerateStream, { text, requestId: "mine" });
  await once(stream, "readable");
  engine.fail("A worker died");
  await expect(stream.toArray()).rejects.toMatchObject({ code: status.UNAVAILABLE });
  expect(await states()).toEqual(Array(2).fill({ status: "NOT_SERVING" }));
});

test("Control describes the server, and every method needs the key", async () => {
  const { grpc } = await serveScript(greeting, "key");
  for (const method of [Generate, GetServerInfo, GetModelInfo, Abort]) {
    await expect(grpc.call(method, {})).rejects.toMatchObject({ code: status.UNAUTHENTICATED });
  }
  const key = new Metadata();
  key.set("authorization", "Bearer key");
  expect(await grpc.call(GetServerInfo, {}, key)).toMatchObject({
    parallelism: { tensorParallelSize: 2, pipelineParallelSize: 1, dataParallelSize: 1, worldSize: "2" },
    ...{ apiVersion: "vllm", maxModelLen: 64, kvBlockSize: 16, totalKvBlocks: "8" },
    ...{ maxRunningRequests: "4", maxBatchedTokens: "32" },
  });
  const card = { servedModelName: "toys/toy", supportsTokenIdsInput: true, supportsLora: false };
  expect(await grpc.call(GetModelInfo, {}, key)).toMatchObject(card);
});
