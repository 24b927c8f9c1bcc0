import { once } from "node:events";
import { createRequire } from "node:module";
import { setTimeout as sleep } from "node:timers/promises";
import { type ServiceDefinition, status } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { service as health } from "grpc-health-check";
import descriptor from "protobufjs/ext/descriptor/index.js";
import { expect, test, vi } from "vitest";
import { inference, serveScript } from "../../support/scripted-apis.ts";
import { UNLIKELY } from "../../support/scripted-engine.ts";
import { BOS, EOS, HELLO, toyTokens, WORLD } from "../../support/toy-text-model.ts";

const { Generate, GenerateStream, Tokenize, Detokenize, GetModelInfo, GetClusterInfo } = inference;
const reflectionContract = createRequire(import.meta.url).resolve(
  "@grpc/reflection/build/proto/grpc/reflection/v1/reflection.proto",
);
const reflection = loadSync(reflectionContract)["grpc.reflection.v1.ServerReflection"] as ServiceDefinition;

const greeting = { tokens: [HELLO, WORLD, EOS] };
const neverEnds = { tokens: [HELLO] };
const chat = { messages: [{ role: "user", content: "a" }] };

test.each([
  [{ prompt: "a" }, [BOS, 97]],
  [{ prompt: "" }, [BOS]],
  [{ prompt: "a", addSpecialTokens: false }, [97]],
  [{ tokens: { ids: [0, 97] } }, [0, 97]],
  [{ chat }, toyTokens("user:a;>")],
])("Generate answers %j", async (input, prompt) => {
  const { grpc, engine } = await serveScript(greeting);
  expect(await grpc.call(Generate, input)).toMatchObject({
    model: "toys/toy",
    choices: [{ text: "Hello world", tokenIds: greeting.tokens, finishReason: "FINISH_REASON_STOP" }],
    usage: { promptTokens: prompt.length, completionTokens: 3 },
  });
  expect(engine.requests[0]).toMatchObject({ prompt, maxTokens: 64 - prompt.length });
});

test("a stream's pieces add up to the unary reply", async () => {
  const { grpc } = await serveScript({ ...greeting, alternatives: [HELLO], cachedTokens: 1 });
  const request = { tokens: { ids: [97, 98] }, echo: true, logprobs: 1, stop: ["o wo"] };
  const whole = await grpc.call(Generate, request);
  const top = [{ tokenId: HELLO, text: "Hello", logprob: -0.5 }];
  expect(whole.choices[0]).toMatchObject({ text: "abHell", stopString: "o wo" });
  expect(whole.choices[0].logprobs).toEqual([
    { tokenId: 97, text: "a", top: [], textOffset: 0 },
    { tokenId: 98, text: "b", logprob: UNLIKELY, top, textOffset: 1 },
    { tokenId: HELLO, text: "Hello", logprob: -0.5, top, textOffset: 2 },
    { tokenId: WORLD, text: " world", logprob: UNLIKELY, top, textOffset: 7 },
  ]);

  const pieces = await grpc.stream(GenerateStream, request).toArray();
  expect(pieces).toMatchObject([
    { choices: [{ text: "abHell", finishReason: "FINISH_REASON_UNSPECIFIED" }], usage: null },
    { id: pieces[0].id, choices: [{ text: "", finishReason: "FINISH_REASON_STOP" }], usage: whole.usage },
  ]);
  expect(pieces.flatMap((piece) => piece.choices[0].logprobs)).toEqual(whole.choices[0].logprobs);
});

test("a sampling value of zero differs from an unset one", async () => {
  const { grpc, engine, model } = await serveScript(greeting);
  model.text.samplingDefaults = { temperature: 0.6, topP: 0.9 };
  await grpc.call(Generate, { prompt: "a", sampling: { seed: "-2", logitBias: { 0: 1.5 } } });
  await grpc.call(Generate, { prompt: "a", sampling: { temperature: 0, seed: "0" } });
  expect(engine.requests.map((request) => request.sampling)).toMatchObject([
    { temperature: 0.6, topP: 0.9, repetitionPenalty: 1, seed: 2n ** 64n - 2n, logitBias: new Map([[0, 1.5]]) },
    { temperature: 0, topP: 0.9, seed: 0n },
  ]);
});

test.each([
  [{}, status.INVALID_ARGUMENT, /exactly one/],
  [{ tokens: { ids: [263] } }, status.INVALID_ARGUMENT, /vocabulary/],
  [{ prompt: "a".repeat(64) }, status.INVALID_ARGUMENT, /--max-model-len/],
  [{ prompt: "a", sampling: { temperature: Number.NaN } }, status.INVALID_ARGUMENT, /temperature.*NaN/],
  [{ prompt: "a", sampling: { logitBias: { 1: Number.NaN } } }, status.INVALID_ARGUMENT, /logit_bias/],
  [{ chat: { messages: [{ content: "a" }] } }, status.INVALID_ARGUMENT, /no role/],
  [{ prompt: "a", model: `x${"😀".repeat(50_000)}` }, status.NOT_FOUND, /does not exist/],
])("bad request %# is refused before any message", async (request, code, details) => {
  const { grpc } = await serveScript(greeting);
  const failure = { code, details: expect.stringMatching(details) };
  await expect(grpc.call(Generate, request)).rejects.toMatchObject(failure);
  await expect(once(grpc.stream(GenerateStream, request), "data")).rejects.toMatchObject(failure);
});

test("tokenizing, and model and cluster information", async () => {
  const { grpc } = await serveScript(greeting);
  expect(await grpc.call(Tokenize, { prompt: "Hello" })).toEqual({ tokenIds: [BOS, HELLO] });
  expect(await grpc.call(Tokenize, { chat })).toEqual({ tokenIds: toyTokens("user:a;>") });
  expect(await grpc.call(Detokenize, { tokenIds: [BOS, HELLO], skipSpecialTokens: true })).toEqual({ text: "Hello" });
  expect(await grpc.call(GetModelInfo, {})).toMatchObject({
    name: "toys/toy",
    maxModelLen: 64,
    vocabularySize: 263,
    endTokenIds: [EOS],
    defaultSampling: { temperature: 1, topP: 1 },
  });
  const rank = { pid: 4242, queryHeads: [0, 1], weightBytes: "5000000000", pages: { free: "5", held: "2" } };
  expect(await grpc.call(GetClusterInfo, {})).toMatchObject({
    replicas: [
      {
        state: "REPLICA_STATE_READY",
        waiting: 3,
        preemptions: "7",
        draftedTokens: "9",
        acceptedTokens: "5",
        ranks: [rank],
      },
    ],
  });
});

test("cancelling frees the request", async () => {
  const { grpc, engine, log } = await serveScript(neverEnds);
  const call = grpc.stream(GenerateStream, { prompt: "a" }).on("error", () => {});
  await once(call, "data");
  expect(engine.openRequests).toBe(1);
  call.cancel();
  await vi.waitFor(() => expect(engine.openRequests).toBe(0));
  expect(log.map((line) => JSON.parse(line))).toMatchObject([{ status: "CANCELLED", error: "cancelled" }]);
});

test("a deadline frees the request", async () => {
  const { grpc, engine } = await serveScript(neverEnds);
  await grpc.call(GetModelInfo, {});
  const options = { deadline: Date.now() + 1000 };
  const calls = [
    grpc.call(Generate, { prompt: "a" }, options),
    grpc.stream(GenerateStream, { prompt: "a" }, options).toArray(),
  ];
  await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject({ code: status.DEADLINE_EXCEEDED })));
  await vi.waitFor(() => expect([engine.requests.length, engine.openRequests]).toEqual([2, 0]));
});

test("a client that stops reading is not buffered for, holds up no other, and loses nothing", async () => {
  const length = 3000;
  const { grpc, engine } = await serveScript({ tokens: Array(length).fill(97), alternatives: [...Array(20).keys()] });
  engine.maxModelLen = length + 100;
  const call = grpc.stream(GenerateStream, { prompt: "a", maxTokens: length, logprobs: 20 });
  await once(call, "readable");
  for (let seen = -1; seen !== engine.updatesRead; await sleep(100)) seen = engine.updatesRead;
  expect(engine.updatesRead).toBeLessThan(length);
  expect((await grpc.call(Generate, { prompt: "a", maxTokens: 2 })).choices[0].text).toBe("aa");
  expect(await call.toArray()).toHaveLength(length);
});

test("when a worker dies, calls end with UNAVAILABLE and health follows", async () => {
  const { grpc, engine } = await serveScript(neverEnds);
  const states: string[] = [];
  const watch = grpc.stream(health.Watch, { service: "" }).on("error", () => {});
  watch.on("data", (message) => states.push(message.status));
  const running = [grpc.call(Generate, { prompt: "a" }), grpc.stream(GenerateStream, { prompt: "a" }).toArray()];
  await vi.waitFor(() => expect([states, engine.openRequests]).toEqual([["SERVING"], 2]));
  engine.fail("Rank 1 died");

  const failure = { code: status.UNAVAILABLE, details: "Rank 1 died" };
  const calls = [...running, grpc.call(Generate, { prompt: "a" })];
  await Promise.all(calls.map((call) => expect(call).rejects.toMatchObject(failure)));
  await vi.waitFor(() => expect(states).toEqual(["SERVING", "NOT_SERVING"]));
  const service = "headshard.v1.InferenceService";
  expect(await grpc.call(health.Check, { service })).toEqual({ status: "NOT_SERVING" });
});

test("reflection describes the services as protoc would", async () => {
  const { grpc } = await serveScript(greeting);
  const ask = (request: object) => grpc.exchange(reflection.ServerReflectionInfo, request);
  const { service } = (await ask({ listServices: "*" })).listServicesResponse;
  expect(service).toEqual([
    { name: "headshard.v1.InferenceService" },
    { name: "headshard.v1.BatchService" },
    { name: "vllm.Inference" },
    { name: "vllm.Control" },
    { name: "grpc.health.v1.Health" },
  ]);

  const answer = await ask({ fileContainingSymbol: "headshard.v1.Sampling" });
  const file = descriptor.FileDescriptorProto.decode(answer.fileDescriptorResponse.fileDescriptorProto[0]).toJSON();
  const sampling = file.messageType.find(({ name }: { name: string }) => name === "Sampling");
  expect(sampling.field[1]).toMatchObject({ name: "top_k", jsonName: "topK", proto3Optional: true });
  expect(sampling.field[8]).toMatchObject({ name: "logit_bias", typeName: "LogitBiasEntry" });
  expect(sampling.nestedType).toMatchObject([{ name: "LogitBiasEntry" }]);
});
