import { readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { delayingProxy } from "../../cli/bench/offloading/delaying-proxy.ts";
import type { ServerOptions } from "../../coordinator/server.ts";
import { DEEP_TOKEN_BYTES, deepModel } from "../support/deep-model.ts";
import { type RealServer, serveModel } from "../support/real-server.ts";
import { startRedis } from "../support/redis.ts";
import { promptOf } from "../support/retention.ts";

const [LENGTH, MAX_TOKENS] = [616, 24];
const KV_BYTES = (LENGTH + MAX_TOKENS) * DEEP_TOKEN_BYTES;
const GIB = 2 ** 30;

const PREDICTOR = { decode: "attention-predictor:budget=64,local=16,history=8" };
const POLICIES = [
  {},
  PREDICTOR,
  { decode: "resa:budget=64,min-blocks=4,rectify=10" },
  { decode: "nsa:budget=160,block=32,compress=16,stride=8,window=32" },
  { decode: "double-p:dense-below=100,iterations=2", prefill: "top-k:budget=400" },
  { retention: "chelsea:budget=0.5,interval=8" },
  { retention: "h2o:interval=8", decode: "top-k:budget=32" },
];

const counts = (server: RealServer) =>
  server.status().ranks.map(({ tierCounts }) => tierCounts as NonNullable<typeof tierCounts>);

/** One at a time and each with its own salt, so that every server cuts the same chunks and gives the same bits. */
async function answers(server: RealServer, policies: object[], salt: string) {
  const replies = [];
  for (const [place, chosen] of policies.entries()) {
    const fields = {
      prompt: promptOf(LENGTH),
      max_tokens: MAX_TOKENS,
      logprobs: 0,
      policies: chosen,
      cache_salt: salt + place,
    };
    replies.push(await server.complete(fields));
  }
  await server.expectIdle();
  return replies;
}

test.for([1, 2])("on %i rank(s), a pool of an eighth of the KV gives the same bits over every tier", async (ranks) => {
  const [model, redis] = await Promise.all([deepModel(), startRedis()]);
  const slow = await delayingProxy(redis.url, 2);
  onTestFinished(slow.close);
  const shared = { tensorParallelSize: ranks, threads: 1 };
  const policies = ranks === 1 ? POLICIES : POLICIES.slice(0, 2);
  const resident = await answers(await serveModel(model, shared), policies, "");

  // Of two ranks, the fuller has two of the three heads.
  const small = { ...shared, kvCacheMemoryBytes: Math.floor(KV_BYTES / 8 / (ranks === 1 ? 1 : 1.5)) };
  const onHost = await serveModel(model, { ...small, kvOffloadingSize: (1.02 * KV_BYTES) / GIB });
  expect(await answers(onHost, policies, "")).toEqual(resident);
  for (const { hostHits, bytesToHost } of counts(onHost)) expect(Math.min(hostHits, bytesToHost)).toBeGreaterThan(0);

  const viaRedis: [Partial<ServerOptions>, object[]][] = [
    [{ kvRedisUrl: redis.url }, policies],
    [{ kvRedisUrl: redis.url, kvPrefetch: false, enablePrefixCaching: false }, policies.slice(0, 2)],
    [{ kvRedisUrl: slow.url, kvOffloadingSize: 0 }, policies.slice(0, 2)],
  ];
  for (const [place, [options, own]] of viaRedis.entries()) {
    const server = await serveModel(model, { ...small, kvOffloadingSize: KV_BYTES / 16 / GIB, ...options });
    expect(await answers(server, own, `${place}`)).toEqual(resident.slice(0, own.length));
    for (const { redisHits, prefetchedPages, redisFaults } of counts(server)) {
      expect([redisHits > 0, prefetchedPages > 0, redisFaults]).toEqual([true, options.kvPrefetch ?? true, 0]);
    }
    await expect.poll(() => redis.client.keys("*private*")).toEqual([]);
  }
});

test("a sparse step moves only the pages that it lacks, each page is written once, and /metrics says so", async () => {
  const [model, redis] = await Promise.all([deepModel(), startRedis()]);
  const server = await serveModel(model, {
    threads: 1,
    kvCacheMemoryBytes: Math.floor(KV_BYTES / 4),
    kvRedisUrl: redis.url,
  });
  const request = { prompt: promptOf(LENGTH), policies: PREDICTOR };
  await server.complete({ ...request, max_tokens: 2 });
  const [before] = counts(server);
  await server.complete({ ...request, max_tokens: 2 });
  const [short] = counts(server);
  await server.complete({ ...request, max_tokens: 2 + MAX_TOKENS });
  await server.expectIdle();
  const [long] = counts(server);
  const perStep = (long.bytesFromRedis - 2 * short.bytesFromRedis + before.bytesFromRedis) / MAX_TOKENS;
  expect(perStep).toBeLessThan(0.5 * 64 * DEEP_TOKEN_BYTES);
  expect(long.bytesToRedis).toBeLessThan(1.1 * KV_BYTES);

  const metrics = await (await fetch(`${server.httpAddress}/metrics`)).text();
  expect(metrics).toContain(
    `headshard_kv_moved_bytes_total{replica="0",rank="0",direction="from_redis"} ${long.bytesFromRedis}`,
  );
  expect(metrics).toMatch(/# TYPE headshard_kv_bytes gauge\n.*tier="device"} [1-9]/);
});

test("Redis serves a prefix to another server with another rank count, but not under another salt, dtype or weight", async () => {
  const [model, redis] = await Promise.all([deepModel(), startRedis({ password: "p@ss word" })]);
  const request = { prompt: promptOf(200), max_tokens: 8, cache_salt: "tenant" };
  const first = await serveModel(model, { threads: 1, kvRedisUrl: redis.url });
  const cold = await first.complete(request);
  await first.close();

  const [second, narrow] = await Promise.all(
    [{ tensorParallelSize: 4 }, { int8Kv: true }].map((options) =>
      serveModel(model, { ...options, threads: 1, kvRedisUrl: redis.url }),
    ),
  );
  expect(await second.complete(request)).toEqual({ ...cold, cachedTokens: 192 });
  expect(await second.complete({ ...request, cache_salt: "another" })).toEqual(cold);
  expect((await narrow.complete(request)).cachedTokens).toBe(0);
  const edited = await deepModel();
  const weights = readFileSync(join(edited, "model.safetensors"));
  weights[weights.length - 1001] ^= 1;
  writeFileSync(join(edited, "model.safetensors"), weights);
  expect((await (await serveModel(edited, { threads: 1, kvRedisUrl: redis.url })).complete(request)).cachedTokens).toBe(
    0,
  );
  // It goes on from the part that it has itself.
  const longer = { ...request, prompt: [...request.prompt, ...promptOf(100, 1)] };
  const third = await serveModel(model, { threads: 1, kvRedisUrl: redis.url });
  await third.complete({ ...request, prompt: request.prompt.slice(0, 50) });
  const extended = await second.complete(longer);
  await second.close();
  expect(await third.complete(longer)).toEqual({ ...extended, cachedTokens: 288 });
  expect(counts(third)[0].redisFaults).toBe(0);
});

test("a request that no longer fits the device is swapped out, not computed again", async () => {
  const model = await deepModel();
  const options = { threads: 1, enablePrefixCaching: false, kvCacheMemoryBytes: 200 * DEEP_TOKEN_BYTES };
  const ask = (server: RealServer) =>
    Promise.all([0, 1, 2].map((seed) => server.complete({ prompt: promptOf(40, seed), max_tokens: 80 })));
  const [plain, tiered] = await Promise.all([
    serveModel(model, options),
    serveModel(model, { ...options, kvOffloadingSize: 0.01 }),
  ]);
  expect(await ask(tiered)).toEqual(await ask(plain));
  expect([plain.status().preemptions > 0, tiered.status().preemptions]).toEqual([true, 0]);
  // Each page leaves and returns about once, where streaming would move them in every step.
  expect(counts(tiered)[0].bytesFromHost).toBeGreaterThan(0);
  expect(counts(tiered)[0].bytesFromHost).toBeLessThan(400 * DEEP_TOKEN_BYTES);
});
