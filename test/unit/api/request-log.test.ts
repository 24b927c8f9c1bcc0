import { once } from "node:events";
import { Metadata } from "@grpc/grpc-js";
import { service as health } from "grpc-health-check";
import { expect, onTestFinished, test, vi } from "vitest";
import { createLogger } from "../../../cli/logger.ts";
import { UserError } from "../../../common/errors.ts";
import { eventsOf, inference, serveScript } from "../../support/scripted-apis.ts";
import { EOS, HELLO, toyTokens, WORLD } from "../../support/toy-text-model.ts";

const greeting = { tokens: [HELLO, WORLD, EOS], cachedTokens: 1, queueSeconds: 0.25 };
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;
const [DEBUG, INFO] = [20, 30];

async function linesOf(log: string[], count: number) {
  await vi.waitFor(() => expect(log).toHaveLength(count), { interval: 2 });
  return log.splice(0).map((line) => JSON.parse(line));
}

test("a request has one id in its headers, its reply, the engine and its line of the log", async () => {
  const { post, grpc, engine, log } = await serveScript(greeting);
  const counts = { level: INFO, prompt_tokens: 2, cached_tokens: 1, completion_tokens: 3, queue_seconds: 0.25 };
  const timings = { first_token_seconds: expect.any(Number), seconds: expect.any(Number) };
  for (const given of ["trace-7", "two words", "a".repeat(129)]) {
    const expected = given === "trace-7" ? given : expect.stringMatching(UUID);
    const headers = { "x-request-id": given };

    const response = await post("/v1/completions?a=b", { prompt: "a", stream: true }, { headers });
    const id = response.headers.get("x-request-id");
    expect([id, (await eventsOf(response))[0].id, engine.requests.at(-1)?.requestId]).toEqual([
      expected,
      `cmpl-${id}`,
      id,
    ]);
    const overHttp = { request_id: id, protocol: "http", route: "POST /v1/completions", status: 200 };
    expect(await linesOf(log, 1)).toMatchObject([{ ...overHttp, ...counts, ...timings }]);

    const call = grpc.stream(inference.GenerateStream, { prompt: "a" }, Metadata.fromHttp2Headers(headers));
    const [[metadata], [first]] = await Promise.all([once(call, "metadata"), call.toArray()]);
    const [callId] = metadata.get("x-request-id");
    expect([callId, first.id, engine.requests.at(-1)?.requestId]).toEqual([expected, callId, callId]);
    const overGrpc = { request_id: callId, protocol: "grpc", route: inference.GenerateStream.path, status: "OK" };
    expect(await linesOf(log, 1)).toMatchObject([{ ...overGrpc, ...counts, ...timings }]);
  }
});

test("probes are logged at debug, and refusals and failures with their cause", async () => {
  const { httpAddress, post, grpc, engine, log } = await serveScript({ tokens: [HELLO] });
  for (const path of ["/health", "/health/live", "/metrics"]) await (await fetch(httpAddress + path)).text();
  await grpc.call(health.Check, { service: "" });
  expect((await linesOf(log, 4)).map(({ level }) => level)).toEqual(Array(4).fill(DEBUG));

  const refusal = await grpc.call(inference.Generate, { model: "other" }).catch((error) => error);
  const [id] = refusal.metadata.get("x-request-id");
  expect(await linesOf(log, 1)).toMatchObject([{ request_id: id, status: "NOT_FOUND", error: "not_found" }]);
  await grpc.call(inference.Generate, { prompt: "a".repeat(9 * 2 ** 20) }).catch(() => {});
  expect(await linesOf(log, 1)).toMatchObject([{ status: "RESOURCE_EXHAUSTED", error: "too_large" }]);

  const streamed = await post("/v1/completions", { prompt: "a", stream: true });
  engine.fail("Rank 1 died");
  await streamed.text();
  expect(await linesOf(log, 1)).toMatchObject([{ status: 200, error: "unavailable" }]);
});

test("no prompt, reply, key or password reaches the log, at any level or by any error", async () => {
  const script = { tokens: [...toyTokens("SECRET-reply"), EOS] };
  const { post, grpc, model, engine, log } = await serveScript(script, "SECRET-key");
  const right = { authorization: "Bearer SECRET-key" };
  const messages = [{ role: "user", content: "SECRET-prompt" }];
  const statuses: unknown[] = [];
  const send = async (path: string, body: object | string, headers = right) => {
    const response = await post(path, body, { headers });
    await response.text();
    statuses.push(response.status);
  };
  const chat = async (headers = right) => {
    await send("/v1/chat/completions", { messages, stop: "SECRET-stop", cache_salt: "SECRET-salt" }, headers);
    const call = grpc.call(inference.Generate, { chat: { messages } }, Metadata.fromHttp2Headers(headers));
    statuses.push(await call.then(() => 0).catch(({ code }) => code));
  };

  await chat();
  await chat({ authorization: "Bearer SECRET-guess" });
  await send("/v1/completions", '{"prompt": SECRET-prompt}');
  await send("/v1/completions?api_key=SECRET-key", { prompt: "a", model: "SECRET-model" });
  await send("/SECRET-path", {});
  await send("/%zzSECRET-path", {});
  vi.spyOn(model.text, "encodeChat")
    .mockRejectedValueOnce(new UserError("The chat template refused the messages: SECRET-prompt"))
    .mockImplementationOnce(async () => JSON.parse("SECRET-prompt\n    at SECRET"));
  await chat();
  const redisFault = Object.assign(new Error("no answer from redis://:SECRET-password@cache:6379"), {
    command: { name: "auth", args: ["SECRET-password"] },
  });
  vi.spyOn(engine, "generate").mockImplementation(() => {
    throw redisFault;
  });
  await chat();

  expect(statuses).toEqual([200, 0, 401, 16, 400, 404, 404, 400, 400, 13, 500, 13]);
  const lines = await linesOf(log, statuses.length + 3);
  expect(JSON.stringify(lines)).not.toContain("SECRET");
  const faults = lines.filter(({ fault }) => fault);
  expect(faults).toMatchObject([{ fault: { type: "SyntaxError" } }, {}, {}]);
  expect(faults[1].fault.message).toBe("no answer from redis://***@cache:6379");
  expect(faults[1].fault.stack[0]).toContain("request-log.test.ts");
  expect(lines.filter(({ request_id }) => request_id === faults[1].request_id)).toHaveLength(2);
});

test("the command's logger hides passwords in any line", () => {
  const write = vi.spyOn(process.stderr, "write").mockReturnValue(true);
  onTestFinished(() => write.mockRestore());
  const err = Object.assign(new Error("WRONGPASS"), { command: { args: ["SECRET"] } });
  const refusal = "ERR unknown command 'HELLO', with args beginning with: '3' 'AUTH' 'default' 'SE\"CRET'";
  createLogger("trace").warn({ err }, `cannot reach rediss://user:SE@CRET@cache:6379/0: ${refusal}`);
  const line = JSON.stringify(JSON.parse(String(write.mock.calls[0][0])));
  expect(line).toContain("WRONGPASS");
  expect(line).toContain("rediss://***@cache:6379/0");
  expect(line).not.toContain("CRET");
});
