import { readFileSync } from "node:fs";
import { pino } from "pino";
import { expect, onTestFinished, test, vi } from "vitest";
import { BatchStore } from "../../../coordinator/batches/batch-store.ts";
import { QueueConnection } from "../../../coordinator/batches/connection.ts";
import { FileStore } from "../../../coordinator/batches/file-store.ts";
import { newId, nowSeconds } from "../../../coordinator/batches/ids.ts";
import type { JobQueue } from "../../../coordinator/batches/job-queue.ts";
import { BatchSteps, type LineJob } from "../../../coordinator/batches/steps.ts";
import { OverloadedError } from "../../../coordinator/engine/engine.ts";
import { COMPLETIONS, resultsOf, submit, upload } from "../../support/batches.ts";
import { fixturePath } from "../../support/real-server.ts";
import { startRedis } from "../../support/redis.ts";
import { linesOf, quickLine, serveQueue } from "../../support/scripted-queue.ts";

const unavailable = (wording: string) => ({ status: 503, message: expect.stringContaining(wording) });

test("a server starts and answers with its Redis down, and takes batches once it is up", async () => {
  const redis = await startRedis({ running: false, password: "hunter2" });
  const { openai, log } = await serveQueue(redis.url);
  await expect(upload(openai, quickLine("a"))).rejects.toMatchObject(unavailable("ECONNREFUSED"));
  await expect(openai.batches.list()).rejects.toMatchObject(unavailable("ECONNREFUSED"));
  expect((await openai.completions.create({ model: "toy", prompt: "a", max_tokens: 1 })).choices[0].text).toBe("Hello");

  await redis.start();
  const { id } = await vi.waitFor(() => submit(openai, quickLine("a")), 10_000);
  expect((await resultsOf(openai, id)).output).toHaveLength(1);

  const stranger = await serveQueue(redis.url.replace("hunter2", "hunter3"));
  await expect(stranger.openai.batches.list()).rejects.toMatchObject(unavailable("WRONGPASS"));
  expect([...log, ...stranger.log].join()).not.toContain("hunter");
});

test("a line that meets a full queue is tried again", async () => {
  const { openai, engine } = await serveQueue((await startRedis()).url);
  vi.spyOn(engine, "generate").mockImplementationOnce(() => {
    throw new OverloadedError("64 grammars are waiting to be compiled");
  });
  const { output, errors } = await resultsOf(openai, (await submit(openai, quickLine("a"))).id);
  expect([output.length, errors]).toEqual([1, []]);
});

test("a Redis that may evict is warned of, and a full one refuses uploads but lets files be deleted", async () => {
  const { url, client } = await startRedis();
  await client.config("SET", "maxmemory-policy", "allkeys-lru");
  const { openai, log } = await serveQueue(url);
  await expect.poll(() => log.join()).toMatch(/maxmemory-policy allkeys-lru.*appendonly/s);
  const { id } = await upload(openai, "a");
  await client.config("SET", "maxmemory-policy", "noeviction");
  await client.config("SET", "maxmemory", "1");
  await expect(upload(openai, "b")).rejects.toMatchObject(unavailable("out of memory"));
  expect((await openai.files.delete(id)).deleted).toBe(true);
});

test("steps that are cut off at any command, or whose writes are lost, still end with one row for each line", async () => {
  const { url, client } = await startRedis();
  const logger = pino({ level: "silent" });
  const connection = new QueueConnection(url, "toy", logger);
  onTestFinished(() => connection.close());
  await connection.firstAttempt();
  const [files, batches] = [new FileStore(connection), new BatchStore(connection)];
  const noJobs = { add: async () => {}, jobKeyPrefix: "" } as unknown as JobQueue<LineJob>;
  const steps = new BatchSteps(files, batches, noJobs, logger);
  const draft = files.draft();
  await draft.write(Buffer.from(`${linesOf(2, quickLine)}\n?`));
  const input = await draft.finish("a", "batch", 3600);
  await files.publish(input);
  const linesIn = async (id = "") => {
    const rows = (await client.lrange(connection.keys.chunks(id), 0, -1)).join("").trim().split("\n");
    return rows.map((row) => JSON.parse(row).line);
  };

  const run = connection.run.bind(connection);
  /** Advances a batch, with a fault before its nth command. Says whether it had that many. */
  async function disturb(id: string, nth: number, fault: () => Promise<unknown>): Promise<boolean> {
    let count = 0;
    connection.run = async (commands) => {
      if (++count === nth) await fault();
      return run(commands);
    };
    await steps.advance(id, new AbortController().signal).catch(() => {});
    connection.run = run;
    await steps.advance(id, new AbortController().signal);
    return count >= nth;
  }

  let rounds = 0;
  for (const losesWrites of [false, true]) {
    for (let nth = 1, isReached = true; isReached; nth++, rounds++) {
      const [id, created_at] = [newId("batch_"), nowSeconds()];
      const times = { completion_window: "1h", output_seconds: 3600, created_at, expires_at: created_at + 3600 };
      await batches.create({ id, endpoint: COMPLETIONS, input_file_id: input.id, input_chunks: 1, ...times });
      const faultFromNow = async () => {
        if (!losesWrites) return () => Promise.reject(new Error("Killed"));
        const saved = await Promise.all(
          (await client.keys("*")).map(async (key) => [key, await client.dumpBuffer(key)] as const),
        );
        return () => Promise.all([client.flushall(), ...saved.map(([key, value]) => client.restore(key, 0, value))]);
      };
      isReached = await disturb(id, nth, await faultFromNow());
      const record = (index: number) => batches.record(id, index, `+{"line":${index + 1}}`, { completed: 1 });
      expect([await record(1), await record(1), await record(0), await record(0)]).toEqual([false, false, true, false]);
      isReached = (await disturb(id, nth, await faultFromNow())) || isReached;

      const batch = await batches.read(id);
      expect(batch).toMatchObject({ status: "completed", total: 3, completed: 2, failed: 1 });
      expect([await linesIn(batch?.output_file_id), await linesIn(batch?.error_file_id)]).toEqual([[1, 2], [3]]);
      for (const file of [batch?.output_file_id, batch?.error_file_id]) await files.delete(file as string);
      expect(await client.zrange(connection.keys.files, "0", "-1")).toEqual([input.id]);
    }
  }
  expect(rounds).toBeGreaterThan(16);
});

test("format 1 opens: its ended batch reads, and the others go on although their jobs are lost", async () => {
  const { url, client } = await startRedis();
  const commands: string[][] = JSON.parse(readFileSync(fixturePath("batches/format-1.json"), "utf8"));
  for (const [name, ...args] of commands) await client.call(name, ...args);
  const { openai, engine } = await serveQueue(url);
  const ids = (await openai.batches.list()).data.map(({ id }) => id);
  const [fresh, halfDone, ended] = await Promise.all(ids.map((id) => resultsOf(openai, id)));
  const texts = ({ output }: typeof ended) => output.map((row) => [row.custom_id, row.response.body.choices[0].text]);

  expect(ended.batch).toMatchObject({ status: "cancelled", cancelled_at: 1790000003, metadata: { job: "old" } });
  expect(ended.errors.map(({ error }) => error.code)).toEqual(["batch_cancelled", "batch_cancelled"]);
  expect(texts(halfDone)).toEqual([
    ["a", "Stored"],
    ["b", "Hello world"],
  ]);
  expect(halfDone.batch.usage).toMatchObject({ input_tokens: 4, output_tokens: 3 });
  expect(texts(fresh)).toEqual([
    ["a", "Hello"],
    ["b", "Hello world"],
  ]);
  expect(engine.requests).toHaveLength(3);
});

test("a later format is refused, and left as it is", async () => {
  const { url, client } = await startRedis();
  await client.set("headshard:queue:toy:format", "2");
  const { openai, log, close } = await serveQueue(url);
  await expect(upload(openai, "a")).rejects.toMatchObject(unavailable("format 2, and this Headshard reads format 1"));
  await close();
  expect(log.join()).toContain("Upgrade Headshard");
  expect(await client.keys("*")).toEqual(["headshard:queue:toy:format"]);
});
