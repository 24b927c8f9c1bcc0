import { type ServiceDefinition, status } from "@grpc/grpc-js";
import { expect, test } from "vitest";
import { packageRoot } from "../../../common/installation.ts";
import { loadContract } from "../../../proto/load.ts";
import { COMPLETIONS, resultsOf, untilBatch } from "../../support/batches.ts";
import { startRedis } from "../../support/redis.ts";
import type { GrpcCaller } from "../../support/scripted-apis.ts";
import { endlessLine, quickLine, serveQueue } from "../../support/scripted-queue.ts";

const contract = loadContract(packageRoot, "headshard/v1/batches.proto");
const methods = contract["headshard.v1.BatchService"] as ServiceDefinition;
const { UploadFile, GetFile, ListFiles, DownloadFile, DeleteFile, CreateBatch, GetBatch, ListBatches, CancelBatch } =
  methods;

function beginUpload({ client }: GrpcCaller, messages: object[]) {
  const { path, requestSerialize, responseDeserialize } = UploadFile;
  let done: (error: Error | null, response: unknown) => void = () => {};
  const answer = new Promise<ReturnType<typeof responseDeserialize>>((resolve, reject) => {
    done = (error, response) => (error ? reject(error) : resolve(response));
  });
  const call = client.makeClientStreamRequest(path, requestSerialize, responseDeserialize, done);
  for (const message of messages) call.write(message);
  return { call, answer };
}

function upload(grpc: GrpcCaller, messages: object[]) {
  const { call, answer } = beginUpload(grpc, [...messages, { last: true }]);
  call.end();
  return answer;
}

const download = async (grpc: GrpcCaller, id: string) =>
  Buffer.concat((await grpc.stream(DownloadFile, { id }).toArray()).map(({ content }) => content)).toString();

test("gRPC uploads, runs, cancels and downloads the same batches that HTTP sees", async () => {
  const { grpc, openai } = await serveQueue((await startRedis()).url);
  const text = `${quickLine("a")}\n${" ".repeat(300_000)}\nnot JSON\n${endlessLine("b")}\n`;
  const pieces = [text.slice(0, 9), text.slice(9)].map((piece) => ({ content: Buffer.from(piece) }));
  const { file } = await upload(grpc, [{ filename: "in.jsonl", expiresAfterSeconds: 3600 }, ...pieces]);
  expect(file).toMatchObject({ filename: "in.jsonl", purpose: "batch", bytes: `${text.length}` });
  expect(file.expiresAt - file.createdAt).toBe(3600);
  expect(await grpc.call(GetFile, { id: file.id })).toEqual({ file });
  expect(await download(grpc, file.id)).toBe(text);

  const created = await grpc.call(CreateBatch, { inputFileId: file.id, endpoint: COMPLETIONS, metadata: { a: "b" } });
  const { id } = created.batch;
  expect(created.batch).toMatchObject({ status: "BATCH_STATUS_VALIDATING", completionWindow: "24h" });
  await untilBatch(openai, id, ({ request_counts }) => request_counts?.completed === 1);
  await grpc.call(CancelBatch, { id });
  const overHttp = await resultsOf(openai, id);
  const { batch } = await grpc.call(GetBatch, { id });
  expect(batch).toMatchObject({
    status: "BATCH_STATUS_CANCELLED",
    cancelledAt: `${overHttp.batch.cancelled_at}`,
    metadata: { a: "b" },
    requestCounts: { total: 3, completed: 1, failed: 2 },
    usage: { inputTokens: "2", outputTokens: "2" },
    errors: [{ code: "invalid_json_line", line: 3 }],
  });
  expect(batch.completedAt).toBeUndefined();
  expect([JSON.parse(await download(grpc, batch.outputFileId))]).toEqual(overHttp.output);
  expect(await grpc.call(ListBatches, {})).toEqual({ batches: [batch], hasMore: false });
  expect(await grpc.call(ListFiles, { limit: 1, oldestFirst: true })).toEqual({ files: [file], hasMore: true });

  await grpc.call(DeleteFile, { id: file.id });
  await expect(download(grpc, file.id)).rejects.toMatchObject({ code: status.NOT_FOUND });
  await expect(upload(grpc, [{ expiresAfterSeconds: 1 }, ...pieces])).rejects.toMatchObject({
    code: status.INVALID_ARGUMENT,
  });
});

test("an upload that is cancelled makes no file", async () => {
  const redis = await startRedis();
  const { grpc } = await serveQueue(redis.url);
  const { call, answer } = beginUpload(grpc, [{ content: Buffer.alloc(256 * 1024) }]);
  const stored = async () => (await redis.client.keys("*file-*")).length;
  await expect.poll(stored, { timeout: 5000 }).toBe(1);
  call.cancel();
  await expect(answer).rejects.toMatchObject({ code: status.CANCELLED });
  await expect.poll(stored, { timeout: 5000 }).toBe(0);
});

test("every call says what to set if there is no queue, and is unavailable while its Redis is down", async () => {
  const down = await startRedis({ running: false });
  for (const [url, code, wording] of [
    [undefined, status.UNIMPLEMENTED, "--queue-redis-url"],
    [down.url, status.UNAVAILABLE, "ECONNREFUSED"],
  ] as const) {
    const { grpc } = await serveQueue(url);
    const send = (method: ServiceDefinition[string]) => {
      if (method.requestStream) return upload(grpc, [{ content: Buffer.from("a") }]);
      return method.responseStream ? download(grpc, "a") : grpc.call(method, { endpoint: COMPLETIONS });
    };
    for (const method of Object.values(methods)) {
      await expect(send(method)).rejects.toMatchObject({ code, details: expect.stringContaining(wording) });
    }
  }
});
