import { setTimeout as sleep } from "node:timers/promises";
import { expect, test } from "vitest";
import { resultsOf, submit } from "../../support/batches.ts";
import { startRedis } from "../../support/redis.ts";
import type { ScriptedEngine } from "../../support/scripted-engine.ts";
import { endlessLine, linesOf, quickLine, serveQueue } from "../../support/scripted-queue.ts";
import { HELLO, WORLD } from "../../support/toy-text-model.ts";

const patiently = { timeout: 10_000 };
const enough = { tokens: [HELLO, WORLD, HELLO] };

/** Makes the engine report a batch of `size` places, with the rest of its requests waiting. */
function limitBatch(engine: ScriptedEngine, size: number): void {
  const status = engine.status.bind(engine);
  engine.status = () =>
    status().map((replica) => ({
      ...replica,
      running: Math.min(size, engine.openRequests),
      waiting: Math.max(0, engine.openRequests - size),
    }));
}

test("coordinators of one model share a batch without hoarding, and hand back what they cannot finish", async () => {
  const { url } = await startRedis();
  const [first, second] = [await serveQueue(url), await serveQueue(url)];
  const stranger = await serveQueue(url, { name: "toy:other", ...enough });
  limitBatch(first.engine, 4);
  limitBatch(second.engine, 8);
  const { id, input_file_id } = await submit(first.openai, linesOf(60, endlessLine));
  const shares = () => [first.engine.openRequests, second.engine.openRequests, second.model.waitingElsewhere?.()];
  await expect.poll(shares, patiently).toEqual([4 + 16, 8 + 16, 16]);
  await expect(stranger.openai.batches.retrieve(id)).rejects.toMatchObject({ status: 404 });
  await expect(stranger.openai.files.retrieve(input_file_id)).rejects.toMatchObject({ status: 404 });

  const third = await serveQueue(url, enough);
  second.engine.fail("A rank died");
  await first.close();
  const { batch, output } = await resultsOf(third.openai, id);
  expect(batch.request_counts).toEqual({ total: 60, completed: 60, failed: 0 });
  expect(output.map((row) => row.custom_id)).toEqual(Array.from({ length: 60 }, (_, index) => `r${index}`));
  const taken = [first, second, third, stranger].map(({ engine }) => engine.requests.length);
  expect(taken).toEqual([20, 24, 60, 0]);
});

test("a coordinator that closes puts its lines back at once, and one that cannot serve leaves them there", async () => {
  const redis = await startRedis();
  const [working, broken] = [await serveQueue(redis.url), await serveQueue(redis.url)];
  broken.engine.fail("A rank died");
  await submit(broken.openai, linesOf(5, endlessLine));
  await expect.poll(() => working.engine.openRequests, patiently).toBe(5);
  await working.close();
  const waiting = () => redis.client.lrange("headshard:queue:toy:bull:lines:wait", 0, -1);
  const handedBack = await waiting();
  expect(handedBack).toHaveLength(5);
  await sleep(300);
  expect(await waiting()).toEqual(handedBack);
});

test("lines that have no job yet count as waiting, and get theirs as the queue runs low", async () => {
  const redis = await startRedis();
  const { engine, openai, model } = await serveQueue(redis.url);
  engine.fail("A rank died");
  await submit(openai, linesOf(1200, quickLine));
  const key = "headshard:queue:toy:bull:lines:wait";
  const counts = async () => [await redis.client.llen(key), model.waitingElsewhere?.()];
  await expect.poll(counts, patiently).toEqual([1000, 1200]);
  await redis.client.ltrim(key, 0, 9);
  await expect.poll(counts, patiently).toEqual([10 + 200, 1200]);
});
