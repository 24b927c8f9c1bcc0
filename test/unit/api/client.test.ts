import { getEventListeners } from "node:events";
import { readFileSync } from "node:fs";
import { inspect } from "node:util";
import { expect, onTestFinished, test, vi } from "vitest";
import {
  AuthenticationError,
  type ClientOptions,
  ConnectionError,
  type GenerateRequest,
  HeadshardClient,
  HeadshardError,
  InvalidRequestError,
  NotFoundError,
  OverloadedError,
  UnavailableError,
} from "../../../client/index.js";
import * as engineErrors from "../../../coordinator/engine/engine.ts";
import { makeCertificates } from "../../support/certificates.ts";
import { freePort } from "../../support/free-port.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";
import { serveScript } from "../../support/scripted-apis.ts";
import { type Script, UNLIKELY } from "../../support/scripted-engine.ts";
import { BOS, EOS, HELLO, toyTokens, WORLD } from "../../support/toy-text-model.ts";

const greeting = { tokens: [HELLO, WORLD, EOS] };
const neverEnds = { tokens: [HELLO, WORLD] };
const prompt = "a";

function open(options: ClientOptions): HeadshardClient {
  const client = new HeadshardClient(options);
  onTestFinished(() => client.close());
  return client;
}

async function serve(script: Script) {
  const server = await serveScript(script, "key");
  return { ...server, client: open({ address: server.grpcAddress, apiKey: "key" }) };
}

async function readAll<Piece>(stream: AsyncIterable<Piece>, pieces: Piece[] = []): Promise<Piece[]> {
  for await (const piece of stream) pieces.push(piece);
  return pieces;
}

test("a reply has numbers, plain words and no nulls", async () => {
  const { client, engine } = await serve(greeting);
  const sampling = { temperature: 0, topK: undefined, seed: -(2n ** 63n) + 1n, logitBias: { 97: -1.5 } };
  const request = { tokens: { ids: [0] }, echo: true, logprobs: 0, stopTokenIds: [HELLO], sampling };
  const logprobs = [
    { tokenId: 0, text: "\0", top: [], textOffset: 0 },
    { tokenId: HELLO, text: "Hello", logprob: UNLIKELY, top: [], textOffset: 1 },
  ];
  const kv = { denseBytes: 5_000_000_000, heldBytes: 1024, prefillReadFraction: 1, decodeReadFraction: 0.25 };
  expect(await client.generate(request, { requestId: "mine" })).toStrictEqual({
    id: "mine",
    model: "toys/toy",
    choices: [
      { index: 0, text: "\0", tokenIds: [HELLO], toolCalls: [], logprobs, finishReason: "stop", stopTokenId: HELLO },
    ],
    usage: { promptTokens: 1, completionTokens: 1, cachedTokens: 0, kv },
  });
  const expected = { temperature: 0, seed: 2n ** 63n + 1n, logitBias: new Map([[97, -1.5]]) };
  expect(engine.requests[0].sampling).toMatchObject(expected);
});

test("a stream ends with its reason and usage, and leaves no listener on the signal", async () => {
  const { client, engine } = await serve(greeting);
  const { signal } = new AbortController();
  const chat = { messages: [{ role: "user", content: "a" }] };
  const pieces = await readAll(client.generateStream({ chat, maxTokens: 2 }, { signal }));
  expect(
    pieces.map(({ choices: [choice], usage }) => [choice.text, choice.finishReason, usage?.completionTokens]),
  ).toEqual([
    ["Hello", undefined, undefined],
    [" world", "length", 2],
  ]);
  expect(engine.requests[0].prompt).toEqual(toyTokens("user:a;>"));
  await client.generate({ chat }, { signal });
  expect(getEventListeners(signal, "abort")).toEqual([]);
});

test("a chat's reasoning arrives apart from its text", async () => {
  const { client, model } = await serve({ tokens: [...toyTokens("<think>Hm</think>Hello"), EOS] });
  model.text = { ...model.text, replyFormats: { reasoning: { needsOpening: true } } };
  const { choices } = await client.generate({ chat: { messages: [{ role: "user", content: "a" }] } });
  expect(choices).toMatchObject([{ reasoning: "Hm", text: "Hello" }]);
});

test("it tokenizes, and describes the model and the cluster", async () => {
  const { client } = await serve(greeting);
  expect(await client.tokenize({ prompt: "Hello" })).toEqual({ tokenIds: [BOS, HELLO] });
  expect(await client.detokenize({ tokenIds: [HELLO, WORLD] })).toEqual({ text: "Hello world" });
  expect(await client.getModelInfo()).toMatchObject({ maxModelLen: 64, defaultSampling: { topK: 0, logitBias: {} } });
  const { replicas } = await client.getClusterInfo();
  expect(replicas).toMatchObject([{ state: "ready", preemptions: 7, ranks: [{ weightBytes: 5_000_000_000 }] }]);
});

test("leaving a loop or aborting frees the request, and an abort throws its reason", async () => {
  const { client, engine } = await serve(neverEnds);
  const expectOpen = (count: number) => expect.poll(() => engine.openRequests, { interval: 5 }).toBe(count);
  for await (const _ of client.generateStream({ prompt })) break;
  await expectOpen(0);

  const controller = new AbortController();
  const options = { signal: controller.signal };
  const stream = client.generateStream({ prompt }, options);
  await stream.next();
  const whole = client.generate({ prompt }, options).catch((error) => error);
  await expectOpen(2);
  controller.abort("enough");
  await expectOpen(0);
  await expect(stream.next()).rejects.toBe("enough");
  expect(await whole).toBe("enough");

  await expect(client.generate({ prompt }, options)).rejects.toBe("enough");
  await expect(client.generateStream({ prompt }, options).next()).rejects.toBe("enough");
  expect(engine.requests).toHaveLength(3);
});

test("each failure has its class, code and request id", async () => {
  const { client, engine, grpcAddress } = await serve(greeting);
  const expectFailure = async (call: Promise<unknown>, ErrorClass: typeof HeadshardError, code: string) => {
    const error = await call.catch((error) => error);
    expect(error).toBeInstanceOf(ErrorClass);
    expect(error).toMatchObject({ name: ErrorClass.name, code, requestId: expect.any(String) });
  };
  await expectFailure(client.generate({ prompt, sampling: { topP: 0 } }), InvalidRequestError, "INVALID_ARGUMENT");
  await expectFailure(client.generate({ prompt: "a".repeat(9e6) }), InvalidRequestError, "RESOURCE_EXHAUSTED");
  await expectFailure(client.generateStream({ prompt, model: "other" }).next(), NotFoundError, "NOT_FOUND");
  await expectFailure(open({ address: grpcAddress }).getModelInfo(), AuthenticationError, "UNAUTHENTICATED");
  for (const [thrown, ErrorClass, code] of [
    [new engineErrors.OverloadedError("full"), OverloadedError, "RESOURCE_EXHAUSTED"],
    [new engineErrors.LethalRequestError("lethal"), InvalidRequestError, "FAILED_PRECONDITION"],
    [new Error("a bug"), HeadshardError, "INTERNAL"],
  ] as const) {
    vi.spyOn(engine, "generate").mockImplementationOnce(() => {
      throw thrown;
    });
    await expectFailure(client.generate({ prompt }), ErrorClass, code);
  }
  const address = `127.0.0.1:${await freePort()}`;
  const unreached = await open({ address })
    .getModelInfo()
    .catch((error) => error);
  expect(unreached).toBeInstanceOf(ConnectionError);
  expect(unreached.message).toMatch(new RegExp(`at ${address} .*ECONNREFUSED`));
});

test("a stream that fails first delivers what it had", async () => {
  const { client, engine } = await serve(neverEnds);
  const stream = client.generateStream({ prompt });
  const pieces = [(await stream.next()).value];
  await expect.poll(() => engine.updatesRead).toBe(2);
  engine.fail("A worker died");
  await expect(readAll(stream, pieces)).rejects.toBeInstanceOf(UnavailableError);
  expect(pieces.map(({ choices }) => choices[0].text)).toEqual(["Hello", " world"]);
});

test.each<[unknown, string]>([
  [{ prompt, max_tokens: 1 }, 'request has no field "max_tokens"'],
  [{ prompt, constructor: 1 }, 'request has no field "constructor"'],
  [{ prompt, maxTokens: -1 }, "request.maxTokens must be an integer from 0"],
  [{ prompt, stop: "x" }, "request.stop must be an array"],
  [{ prompt, sampling: { seed: 2n ** 63n } }, "request.sampling.seed must be an integer"],
  [{ prompt, sampling: { logitBias: { hello: 1 } } }, "A key of request.sampling.logitBias must be"],
  [{ prompt, sampling: { logitBias: new Map() } }, "request.sampling.logitBias must be a plain object"],
  [{ tokens: { ids: [1, 1.5] } }, "request.tokens.ids[1] must be an integer"],
  [{ chat: { messages: [{ role: "user", content: [] }] } }, "request.chat.messages[0].content must be a string"],
  [{ prompt, tokens: { ids: [1] } }, "only one of prompt, tokens, chat"],
  ["Hello", "request must be a plain object"],
])("%o is refused before it is sent", async (request, message) => {
  const client = open({ address: `127.0.0.1:${await freePort()}` });
  const refusal = { name: "InvalidRequestError", message: expect.stringContaining(message) };
  await expect(client.generate(request as GenerateRequest)).rejects.toMatchObject(refusal);
});

test("bad options are refused, and the key is never shown", () => {
  expect(() => open({ address: "http://127.0.0.1:8000" })).toThrow("not a URL");
  expect(() => open("127.0.0.1:1" as ClientOptions)).toThrow("give options");
  expect(() => open({ apiKey: "secret\n" })).toThrow(/^apiKey may hold only printable ASCII characters$/);
  expect(inspect(open({ apiKey: "secret" }), { showHidden: true })).not.toContain("secret");
});

test("TLS checks the server, and shows the client's certificate", async () => {
  const files = makeCertificates(scratchFolder());
  const pems = ({ certfile, keyfile }: typeof files.server) => ({
    ca: readFileSync(files.ca),
    cert: readFileSync(certfile),
    key: readFileSync(keyfile),
  });
  const tls = { ...pems(files.server), clientCertificates: "required" } as const;
  const { grpcAddress: address } = await serveScript(greeting, undefined, tls);
  expect((await open({ address, tls: pems(files.client) }).getModelInfo()).name).toBe("toys/toy");
  await expect(open({ address, tls: true }).getModelInfo()).rejects.toBeInstanceOf(ConnectionError);
});
