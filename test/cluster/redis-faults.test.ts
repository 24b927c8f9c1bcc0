import { expect, test } from "vitest";
import { Generation } from "../../coordinator/generation/generation.ts";
import type { ServerOptions } from "../../coordinator/server.ts";
import { DEEP_TOKEN_BYTES, deepModel } from "../support/deep-model.ts";
import { type RealServer, serveModel } from "../support/real-server.ts";
import { startRedis, type TestRedis } from "../support/redis.ts";
import { promptOf } from "../support/retention.ts";

const MAX_TOKENS = 24;
const POOL_TOKENS = 128;
/** The first fits the device alone, and the second needs Redis. */
const [SHORT, LONG] = [90, 300];
const REFUSAL = /needs more KV than .* the Redis of --kv-redis-url does not take its pages/;

async function setUp(options: Partial<ServerOptions> = {}, redisOptions = {}) {
  const [model, redis] = await Promise.all([deepModel(), startRedis(redisOptions)]);
  const tiers = {
    kvCacheMemoryBytes: POOL_TOKENS * DEEP_TOKEN_BYTES,
    kvRedisUrl: redis.url,
    kvRedisTimeout: 1.5,
    ...options,
  };
  const [server, resident] = await Promise.all([tiers, {}].map((own) => serveModel(model, { ...own, threads: 1 })));
  let seed = 0;
  /** A new prompt, and what a server with no tiers answers. */
  const question = async (length: number) => {
    const prompt = promptOf(length, seed++);
    return { prompt, tokens: (await resident.complete({ prompt, max_tokens: MAX_TOKENS })).tokens };
  };
  return { redis, server, question };
}

/** `fault` strikes after the third token, and the reader waits for it, though the engine does not. */
async function answer(server: RealServer, prompt: number[], fault?: () => unknown): Promise<number[]> {
  const request = {
    prompts: [{ kind: "tokens" as const, tokens: prompt }],
    maxTokens: MAX_TOKENS,
    ignoreEos: true,
    sampling: { temperature: 0 },
  };
  const tokens: number[] = [];
  let strike = fault;
  await (await Generation.start(server.model, request, new AbortController().signal)).stream(async (piece) => {
    if (tokens.push(...piece.tokens) < 3) return;
    const striking = strike?.();
    strike = undefined;
    await striking;
  });
  return tokens;
}

const faultsOf = (server: RealServer) =>
  server.status().ranks.reduce((sum, { tierCounts }) => sum + (tierCounts?.redisFaults ?? 0), 0);

/** Writes have resumed unaided, and nothing private is left. */
async function expectRecovery({ server, redis, question }: Awaited<ReturnType<typeof setUp>>) {
  const { prompt, tokens } = await question(LONG);
  expect(await answer(server, prompt)).toEqual(tokens);
  await server.expectIdle();
  await expect.poll(() => redis.client.keys("*private*"), { timeout: 5000 }).toEqual([]);
}

const changeValues = async ({ client }: TestRedis, change: string) => {
  const script = `for i, key in ipairs(redis.call("KEYS", "*")) do if i % 7 == 0 then ${change} end end`;
  await client.eval(script, 0);
};

test.for([true, false])(
  "with prefix caching %s, a request whose pages are lost is computed again",
  async (enablePrefixCaching) => {
    const rig = await setUp({
      enablePrefixCaching,
      tensorParallelSize: enablePrefixCaching ? 2 : 1,
      kvCacheMemoryBytes: 85 * DEEP_TOKEN_BYTES,
    });
    const { redis, server, question } = rig;
    const faults: Record<string, () => Promise<unknown>> = {
      flushed: () => redis.client.flushall(),
      restarted: () => redis.stop().then(redis.start),
      "missing values": () => changeValues(redis, 'redis.call("DEL", key)'),
      "damaged values": () => changeValues(redis, 'redis.call("SETRANGE", key, 100, "junk")'),
      "values of another version": () => changeValues(redis, 'redis.call("SETRANGE", key, 0, "\\2")'),
      "values cut short": () => changeValues(redis, 'redis.call("SET", key, "x")'),
    };
    for (const [name, fault] of Object.entries(faults)) {
      const { prompt, tokens } = await question(LONG);
      const bytesBefore = server.status().ranks[0].tierCounts?.bytesToRedis ?? 0;
      expect(await answer(server, prompt, fault), name).toEqual(tokens);
      const written = (server.status().ranks[0].tierCounts?.bytesToRedis ?? 0) - bytesBefore;
      expect(written, `${name}: written twice`).toBeGreaterThan(LONG * DEEP_TOKEN_BYTES);
    }
    expect(faultsOf(server)).toBeGreaterThan(0);
    await expectRecovery(rig);
  },
);

test("while Redis is down from the start, what fits is served and the rest is told why", async () => {
  const rig = await setUp({}, { running: false });
  const [short, long] = [await rig.question(SHORT), await rig.question(LONG)];
  const [failed, served] = [answer(rig.server, long.prompt), answer(rig.server, short.prompt)];
  await expect(failed).rejects.toThrow(REFUSAL);
  expect(await served).toEqual(short.tokens);
  await rig.redis.start();
  // Its five whole blocks, of 36 pages, were cached while Redis was down.
  const keysAfterAsking = () => answer(rig.server, short.prompt).then(() => rig.redis.client.dbsize());
  await expect.poll(keysAfterAsking, { timeout: 10_000, interval: 200 }).toBeGreaterThanOrEqual(5 * 36);
  await expectRecovery(rig);
});

test("a Redis that is paused holds nothing up for ever", async () => {
  // The other rank waits for the one that waits for Redis.
  const rig = await setUp({
    kvRedisTimeout: 1.2,
    collectiveTimeout: 1,
    tensorParallelSize: 2,
  });
  const [short, long] = [await rig.question(SHORT), await rig.question(LONG)];
  expect(await answer(rig.server, short.prompt)).toEqual(short.tokens);
  await expect(answer(rig.server, long.prompt, () => rig.redis.signal("SIGSTOP"))).rejects.toThrow(REFUSAL);
  expect(await answer(rig.server, short.prompt)).toEqual(short.tokens);
  rig.redis.signal("SIGCONT");
  await expectRecovery(rig);
});

test("a Redis that is full is done without, by as many requests at once as fit", async () => {
  const rig = await setUp({ kvOffloadingSize: (POOL_TOKENS * DEEP_TOKEN_BYTES) / 2 ** 30 });
  const { redis, server, question } = rig;
  await redis.client.config("SET", "maxmemory", "1");
  const several = await Promise.all([80, 80, 80].map(question));
  expect(await Promise.all(several.map(({ prompt }) => answer(server, prompt)))).toEqual(
    several.map(({ tokens }) => tokens),
  );
  await expect(answer(server, (await question(LONG)).prompt)).rejects.toThrow(REFUSAL);

  // One that evicts takes every write, and loses it.
  await redis.client.config("SET", "maxmemory-policy", "allkeys-lru");
  await redis.client.config("SET", "maxmemory", `${2e6}`);
  const fitting = await question(210);
  expect(await answer(server, fitting.prompt)).toEqual(fitting.tokens);
  await expect(answer(server, (await question(LONG)).prompt)).rejects.toThrow(/Redis of --kv-redis-url/);
  await redis.client.config("SET", "maxmemory", "0");
  await expectRecovery(rig);
});

test("a damaged shared prefix is computed again, and so mended", async () => {
  const { redis, server, question } = await setUp();
  const [{ prompt, tokens }, other] = [await question(SHORT), await question(LONG)];
  const ask = () => server.complete({ prompt, max_tokens: MAX_TOKENS });
  await ask();
  // This pushes it off the device.
  await answer(server, other.prompt);
  await redis.client.eval(
    'for _, key in ipairs(redis.call("KEYS", "*:5.1")) do redis.call("SETRANGE", key, 100, "junk") end',
    0,
  );
  expect(await ask()).toMatchObject({ tokens, cachedTokens: 0 });
  await answer(server, (await question(LONG)).prompt);
  expect(await ask()).toMatchObject({ tokens, cachedTokens: 80 });
});
