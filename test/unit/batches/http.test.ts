import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { request } from "node:http";
import type OpenAI from "openai";
import { toFile } from "openai";
import { expect, expectTypeOf, test, vi } from "vitest";
import { LethalRequestError } from "../../../coordinator/engine/engine.ts";
import type { toBatchObject, toFileObject } from "../../../coordinator/http/batch-objects.ts";
import { chooseReplyFormats } from "../../../coordinator/text/reply-formats.ts";
import { COMPLETIONS, requestLine, resultsOf, submit, untilBatch, upload } from "../../support/batches.ts";
import { startRedis } from "../../support/redis.ts";
import { endlessLine, linesOf, quickLine, serveQueue } from "../../support/scripted-queue.ts";
import { toyTokens } from "../../support/toy-text-model.ts";

const DAY = 86_400;

async function serve() {
  const redis = await startRedis();
  return { redis: redis.client, ...(await serveQueue(redis.url)) };
}

/** OpenAI sends null where its package's types say that a field is absent. */
type Filled<Shape> = { [Name in keyof Shape]: NonNullable<Shape[Name]> };
expectTypeOf<Filled<ReturnType<typeof toBatchObject>>>().toExtend<Required<OpenAI.Batch>>();
expectTypeOf<ReturnType<typeof toFileObject>>().toExtend<OpenAI.FileObject>();

test("files are stored in chunks, listed in pages, read back unchanged and deleted", async () => {
  const { openai, redis } = await serve();
  const content = randomBytes(600_000);
  const big = await upload(openai, content, "données 日本.jsonl");
  expect(big).toMatchObject({ object: "file", bytes: 600_000, filename: "données 日本.jsonl", purpose: "batch" });
  expect(big.expires_at).toBe(big.created_at + 30 * DAY);
  expect(await openai.files.retrieve(big.id)).toEqual(big);
  expect(Buffer.from(await (await openai.files.content(big.id)).arrayBuffer()).equals(content)).toBe(true);
  expect(await redis.llen(`headshard:queue:toy:chunks:${big.id}`)).toBe(3);

  const expires_after = { anchor: "created_at", seconds: 3600 } as const;
  const brief = await openai.files.create({
    file: await toFile(Buffer.from("x"), "b"),
    purpose: "batch",
    expires_after,
  });
  for (const key of await redis.keys(`*${brief.id}`)) expect(Math.ceil((await redis.ttl(key)) / 600)).toBe(6);
  const ids = [big.id, brief.id, (await upload(openai, "y")).id];
  expect((await openai.files.list({ order: "asc", after: big.id })).data.map(({ id }) => id)).toEqual(ids.slice(1));
  expect((await openai.files.list({ purpose: "batch_output" })).data).toEqual([]);

  const deleted = [];
  for await (const { id } of openai.files.list({ limit: 2 })) deleted.push(await openai.files.delete(id));
  expect(deleted).toEqual(ids.reverse().map((id) => ({ id, object: "file", deleted: true })));
  await expect(openai.files.content(big.id)).rejects.toMatchObject({ status: 404 });
  expect(await redis.keys("*file*")).toEqual([]);

  // As when a file expires between the reads of its record and of its content.
  const { id } = await upload(openai, "z");
  await redis.del(`headshard:queue:toy:chunks:${id}`);
  await expect(openai.files.content(id)).rejects.toMatchObject({ status: 404, error: { type: "NotFoundError" } });
});

test("each line gets what the live route answers, and a bad line fails alone, with its number", async () => {
  const { openai, engine, http, log } = await serve();
  const generate = engine.generate.bind(engine);
  engine.generate = (job, signal) => {
    if (job.priority === 13) throw new LethalRequestError("It kills workers.");
    return generate(job, signal);
  };
  const good = { prompt: ["secret", "\u2028"], max_tokens: 2, logprobs: 1, echo: true, stop: null, model: "toy" };
  const lines = [
    requestLine("good", good),
    "",
    '{"custom_id": secret',
    "[]",
    requestLine(7, good),
    requestLine("good", good),
    requestLine("get", good).replace("POST", "GET"),
    requestLine("url", good, "/v1/chat/completions"),
    " \t",
    requestLine("body", "secret"),
    requestLine("model", { ...good, model: "other" }),
    requestLine("stream", { ...good, stream: true }),
    requestLine("value", { ...good, temperature: -1 }),
    requestLine("deep", { ...good, x: "X" }).replace('"X"', "[".repeat(5000) + "]".repeat(5000)),
    requestLine("lethal", { ...good, priority: 13 }),
    requestLine("seed", { prompt: "a", max_tokens: 1, seed: "X" }).replace('"X"', "9007199254740993"),
  ];
  const metadata = JSON.parse('{"job": "nightly", "__proto__": "x"}');
  const created = await submit(openai, `\ufeff${lines.join("\r\n")}\r\n\r\n`, { metadata });
  expect(created).toMatchObject({ object: "batch", status: "validating", expires_at: created.created_at + DAY });
  // A batch no longer needs its input.
  await openai.files.delete(created.input_file_id);

  const { batch, output, errors } = await resultsOf(openai, created.id);
  expect(errors.map((row) => [row.line, row.custom_id, row.error.code, row.response?.status_code])).toEqual([
    [3, null, "invalid_json_line", undefined],
    [4, null, "invalid_json_line", undefined],
    [5, null, "invalid_custom_id", undefined],
    [6, "good", "duplicate_custom_id", undefined],
    [7, "get", "invalid_method", undefined],
    [8, "url", "invalid_url", undefined],
    [10, "body", "invalid_body", undefined],
    [11, "model", "model_not_found", 404],
    [12, "stream", "invalid_request", 400],
    [13, "value", "invalid_request", 400],
    [14, "deep", "invalid_request", 400],
    [15, "lethal", "lethal_request", 422],
  ]);
  expect(errors[3].error.message).toBe('Line 6: custom_id "good" is already on line 1.');
  expect(batch).toMatchObject({
    status: "completed",
    model: "toy",
    request_counts: { total: 14, completed: 2, failed: 12 },
    errors: { object: "list", data: errors.map(({ error }) => error) },
    usage: { input_tokens: 7 + 4 + 2, output_tokens: 5, total_tokens: 18 },
  });
  expect(Object.entries(batch.metadata ?? {})).toEqual(Object.entries(metadata));
  expect(batch.completed_at).toBeGreaterThanOrEqual(batch.in_progress_at as number);
  expect(engine.requests.map(({ background }) => background)).toEqual([true, true, true]);
  expect(engine.requests.map(({ sampling }) => sampling.seed)).toContain(9007199254740993n);

  const live = async (body: object) =>
    (await fetch(http + COMPLETIONS, { method: "POST", body: JSON.stringify(body) })).json();
  const body = { ...(await live(good)), id: expect.stringMatching(/^cmpl-/), created: expect.any(Number) };
  expect(output[0]).toMatchObject({ custom_id: "good", line: 1, error: null, response: { status_code: 200 } });
  expect(output[0].response.body).toEqual(body);
  expect(errors[9].response.body).toEqual(await live({ ...good, temperature: -1 }));
  expect(await (await openai.files.content(batch.output_file_id as string)).text()).not.toContain("\u2028");
  expect(log.join()).not.toContain("secret");
});

test("a chat batch in UTF-16 completes, and leaves only its record and files in Redis", async () => {
  const { openai, redis } = await serve();
  const [endpoint, body] = ["/v1/chat/completions", { messages: [{ role: "user", content: "é" }], max_tokens: 2 }];
  const first = await submit(openai, "\n \r\n");
  const { id } = await submit(openai, Buffer.from(`\ufeff\n${requestLine("é", body, endpoint)}`, "utf16le"), {
    endpoint,
  });
  const { batch, output } = await resultsOf(openai, id);
  const reply = { object: "chat.completion", choices: [{ message: { role: "assistant", content: "Hello world" } }] };
  expect(output).toMatchObject([{ custom_id: "é", line: 2, response: { body: reply } }]);
  expect(batch).toMatchObject({ error_file_id: null, errors: null });
  expect((await resultsOf(openai, first.id)).batch).toMatchObject({
    status: "failed",
    errors: { data: [{ code: "empty_file" }] },
  });

  const listed = [];
  for await (const each of openai.batches.list({ limit: 1 })) listed.push(each.id);
  expect(listed).toEqual([id, first.id]);
  await expect(openai.batches.cancel(id)).rejects.toMatchObject({
    status: 400,
    message: expect.stringContaining("it is completed"),
  });
  await expect.poll(() => redis.keys(`*${id}*`)).toEqual([`headshard:queue:toy:batch:${id}`]);
  expect(await redis.ttl(`headshard:queue:toy:batch:${id}`)).toBeGreaterThan(29 * DAY);
});

test.each(["cancelled", "expired"])(
  "a batch that is %s keeps its results, names the rest and frees the engine",
  async (status) => {
    const { openai, engine, redis } = await serve();
    const lines = `${quickLine("done")}\n${linesOf(3, endlessLine)}`;
    const { id, created_at, expires_at } = await submit(openai, lines, { completion_window: "90s" });
    expect(expires_at).toBe(created_at + 90);
    await untilBatch(openai, id, ({ request_counts }) => request_counts?.completed === 1);
    if (status === "cancelled") expect((await openai.batches.cancel(id)).cancelling_at).toBeGreaterThan(0);
    else await redis.hincrby(`headshard:queue:toy:batch:${id}`, "expires_at", -90);
    const { batch, output, errors } = await resultsOf(openai, id);
    expect(batch).toMatchObject({
      status,
      [`${status}_at`]: expect.any(Number),
      request_counts: { completed: 1, failed: 3 },
    });
    expect(output.map((row) => row.custom_id)).toEqual(["done"]);
    expect(errors.map((row) => [row.custom_id, row.error.code])).toEqual(
      [0, 1, 2].map((n) => [`r${n}`, `batch_${status}`]),
    );
    await expect.poll(() => engine.openRequests, { timeout: 5000 }).toBe(0);
  },
);

test("bad requests and those past a limit are refused, and leave nothing behind", async () => {
  const { openai, http, redis } = await serve();
  const { id: input_file_id } = await upload(openai, "1\n".repeat(50_001));
  const create = (params: object) =>
    openai.batches.create({ input_file_id, endpoint: COMPLETIONS, completion_window: "24h", ...params });
  const file = await toFile(randomBytes(300_000), "a");
  const pathForFile = new FormData();
  pathForFile.set("purpose", "batch");
  pathForFile.set("file", "requests.jsonl");
  const refusals: [() => Promise<unknown>, number, RegExp][] = [
    [() => create({ endpoint: "/v1/embeddings" }), 400, /endpoint must be/],
    [() => create({ completion_window: "8d" }), 400, /from 1s to 7d/],
    [() => create({ metadata: { ...Array(17).fill("x") } }), 400, /the limit is 16/],
    [() => create({ metadata: { a: "x".repeat(513) } }), 400, /over 512/],
    [() => create({ metadata: { a: 1 } }), 400, /values are strings/],
    [() => create({ output_expires_after: { seconds: 5 } }), 400, /from 3600 to 2592000/],
    [() => create({ input_file_id: "*" }), 404, /There is no file "\*"/],
    [() => openai.batches.cancel(`batch_${"0".repeat(32)}`), 404, /There is no batch/],
    [() => openai.batches.list({ limit: 101 }), 400, /from 1 to 100/],
    [() => openai.files.list({ after: "x" }), 400, /after must be an id/],
    [() => openai.files.create({ file, purpose: "fine-tune" }), 400, /purpose must be "batch"/],
    [() => upload(openai, ""), 400, /missing or empty/],
    [() => openai.post("/files", { body: {} }), 400, /multipart/],
    [() => openai.post("/files", { body: pathForFile }), 400, /file=@FILE/],
  ];
  for (const [send, status, message] of refusals) {
    await expect(send()).rejects.toMatchObject({ status, message: expect.stringMatching(message) });
  }

  const type = { "content-type": "multipart/form-data; boundary=b" };
  const opening = `--b\r\ncontent-disposition: form-data; name="file"; filename="a"\r\n\r\n${"x".repeat(600_000)}`;
  expect((await fetch(`${http}/v1/files`, { method: "POST", headers: type, body: opening })).status).toBe(400);
  const begin = (length: number) => {
    const sending = request(`${http}/v1/files`, { method: "POST", headers: { ...type, "content-length": length } });
    sending.on("error", () => {}).write(opening);
    return sending;
  };
  const huge = begin(300e6);
  expect((await once(huge, "response"))[0].statusCode).toBe(413);
  huge.destroy();
  const files = async () => (await redis.keys("*:chunks:*")).length;
  await expect.poll(files).toBe(1);
  const abandoned = begin(1e6);
  await expect.poll(files, { timeout: 5000 }).toBe(2);
  abandoned.destroy();
  await vi.waitFor(async () => expect(await files()).toBe(1), 5000);

  const { batch } = await resultsOf(openai, (await create({})).id);
  expect(batch).toMatchObject({ status: "failed", errors: { data: [{ code: "too_many_lines", line: null }] } });
});

test("without a queue, every route says what to set", async () => {
  const { http } = await serveQueue(undefined);
  const routes = ["POST files", "GET files", "GET files/a", "GET files/a/content", "DELETE files/a"];
  for (const route of [...routes, "POST batches", "GET batches", "GET batches/a", "POST batches/a/cancel"]) {
    const [method, path] = route.split(" ");
    const response = await fetch(`${http}/v1/${path}`, { method, body: method === "POST" ? "?" : undefined });
    // OpenAI's clients would otherwise send a 5xx again.
    expect(response.headers.get("x-should-retry")).toBe("false");
    expect([response.status, (await response.json()).error.message]).toEqual([
      501,
      expect.stringContaining("--queue-redis-url"),
    ]);
  }
});

test("a chat line gets its calls and its reasoning, which the batch counts", async () => {
  const { openai, model, engine } = await serve();
  model.text.replyFormats = chooseReplyFormats({ toolCallParser: "llama3_json", reasoningParser: "deepseek_r1" });
  engine.script.tokens = toyTokens('So</think>{"name": "f", "parameters": {}}</s>');
  const endpoint = "/v1/chat/completions";
  const body = { messages: [{ role: "user", content: "a" }], tools: [{ type: "function", function: { name: "f" } }] };
  const { id } = await submit(openai, requestLine("a", body, endpoint), { endpoint });
  const { batch, output } = await resultsOf(openai, id);
  const message = { content: null, reasoning: "So", tool_calls: [{ function: { name: "f", arguments: "{}" } }] };
  expect(output[0].response.body.choices).toMatchObject([{ message, finish_reason: "tool_calls" }]);
  expect(batch.usage?.output_tokens_details).toEqual({ reasoning_tokens: "So</think>".length });
});
