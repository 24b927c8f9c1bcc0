import { once } from "node:events";
import { request } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { expect, test, vi } from "vitest";
import { UnavailableError } from "../../../coordinator/engine/engine.ts";
import { eventsOf, serveScript } from "../../support/scripted-apis.ts";
import { BOS, EOS, HELLO, toyTokens, WORLD } from "../../support/toy-text-model.ts";

const neverEnds = { tokens: [HELLO] };

test("/v1/models lists the model, which can be fetched by a name with a slash", async () => {
  const { openai } = await serveScript(neverEnds);
  const card = { id: "toys/toy", object: "model", root: "toys/toy", max_model_len: 64 };
  expect((await openai.models.list()).data).toMatchObject([card]);
  expect(await openai.models.retrieve("toys/toy")).toMatchObject(card);
  await expect(openai.models.retrieve("other")).rejects.toThrow(/^404/);
});

test("/tokenize and /detokenize", async () => {
  const { post } = await serveScript(neverEnds);
  const ask = async (path: string, body: object) => (await post(path, body)).json();
  expect(await ask("/tokenize", { prompt: "Hello" })).toEqual({ count: 2, max_model_len: 64, tokens: [BOS, HELLO] });
  expect((await ask("/tokenize", { prompt: "a".repeat(1000), add_special_tokens: false })).count).toBe(1000);
  const messages = [{ role: "user", content: "a" }];
  expect((await ask("/tokenize", { messages, add_generation_prompt: false })).tokens).toEqual(toyTokens("user:a;"));
  expect(await ask("/detokenize", { tokens: [BOS, HELLO, WORLD] })).toEqual({ prompt: "<s>Hello world" });
});

test.each(["utf8", "utf16le"] as const)(
  "a %s body with a byte order mark and no JSON type is read",
  async (encoding) => {
    const { post } = await serveScript(neverEnds);
    const response = await post("/tokenize", Buffer.from('\ufeff{"prompt": "é"}\r\n', encoding));
    expect((await response.json()).tokens).toEqual([BOS, 0xc3, 0xa9]);
  },
);

test("/v1/cluster describes each rank", async () => {
  const { httpAddress } = await serveScript(neverEnds);
  const rank = {
    rank: 0,
    pid: 4242,
    host: "node-1",
    device: "cpu",
    device_name: "cpu",
    query_heads: [0, 1],
    cache_heads: [0],
    kernel_form: "avx2",
    weight_bytes: 5_000_000_000,
    pool_bytes: 4096,
    kv_bytes: { device: 1024, host: 0, redis: 0 },
    pages: { free: 5, held: 2, cached: 1 },
  };
  expect(await (await fetch(`${httpAddress}/v1/cluster`)).json()).toEqual({
    replicas: [
      {
        name: "0",
        failures: 2,
        state: "ready",
        running: 0,
        waiting: 3,
        preemptions: 7,
        drafted_tokens: 9,
        accepted_tokens: 5,
        policy_seconds: 0.5,
        ranks: [rank],
      },
    ],
  });
});

test("when a worker dies, running and new requests fail and health says so", async () => {
  const { post, engine, httpAddress } = await serveScript(neverEnds);
  expect((await fetch(`${httpAddress}/health`)).status).toBe(200);
  const plain = post("/v1/completions", { prompt: "a" });
  const streamed = await post("/v1/completions", { prompt: "a", stream: true });
  await vi.waitFor(() => expect(engine.updatesRead).toBe(2));
  engine.fail("Rank 1 died");

  const failure = { error: { message: "Rank 1 died", type: "ServiceUnavailableError", param: null, code: 503 } };
  expect(await eventsOf(streamed)).toMatchObject([{ choices: [{ text: "Hello" }] }, failure]);
  for (const response of [await plain, await post("/v1/completions", { prompt: "a", stream: true })]) {
    expect([response.status, await response.json()]).toEqual([503, failure]);
  }
  expect((await fetch(`${httpAddress}/health`)).status).toBe(503);
  const { replicas } = await (await fetch(`${httpAddress}/v1/cluster`)).json();
  expect(replicas).toMatchObject([{ state: "failed", reason: "Rank 1 died" }]);
});

test("if the engine refuses one prompt of a list, the earlier ones are freed", async () => {
  const { post, engine } = await serveScript(neverEnds);
  const generate = engine.generate.bind(engine);
  vi.spyOn(engine, "generate").mockImplementation((job, signal) => {
    if (engine.openRequests > 0) throw new UnavailableError("No replica");
    return generate(job, signal);
  });
  expect((await post("/v1/completions", { prompt: ["a", "b"] })).status).toBe(503);
  expect([engine.requests.length, engine.openRequests]).toEqual([1, 0]);
});

test.each([false, true])("a disconnect frees every prompt of the request (stream: %s)", async (stream) => {
  const { httpAddress, engine, log } = await serveScript(neverEnds);
  const client = request(`${httpAddress}/v1/completions`, { method: "POST" }).on("error", () => {});
  client.end(JSON.stringify({ prompt: ["a", "b"], stream }));
  await vi.waitFor(() => expect(engine.openRequests).toBe(2));
  client.destroy();
  await vi.waitFor(() => expect(engine.openRequests).toBe(0));
  expect(log.map((line) => JSON.parse(line))).toMatchObject([{ status: stream ? 200 : 499, error: "cancelled" }]);
});

test("a client that stops reading is not buffered for, holds up no other, and loses nothing", async () => {
  const length = 20_000;
  const { httpAddress, post, engine } = await serveScript({
    tokens: [...Array(length - 1).fill(97), EOS],
    tokensPerUpdate: 100,
    alternatives: [...Array(20).keys()],
  });
  engine.maxModelLen = length + 100;
  const client = request(`${httpAddress}/v1/chat/completions`, { method: "POST" });
  const messages = [{ role: "user", content: "a" }];
  client.end(JSON.stringify({ messages, stream: true, logprobs: true, top_logprobs: 20 }));
  const [response] = await once(client, "response");
  for (let seen = -1; seen !== engine.updatesRead; await sleep(100)) seen = engine.updatesRead;
  expect(engine.updatesRead).toBeLessThan(length / 100);
  expect((await post("/v1/completions", { prompt: "a" })).status).toBe(200);

  const events = await eventsOf(new Response(Buffer.concat(await response.toArray())));
  expect(events.map((event) => event.choices[0].delta.content).join("")).toBe("a".repeat(length - 1));
});
