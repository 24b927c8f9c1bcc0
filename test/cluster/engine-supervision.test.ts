import { rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { build } from "esbuild";
import { pino } from "pino";
import { afterAll, afterEach, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { UserError } from "../../common/errors.ts";
import { packageRoot, workerEntry } from "../../common/installation.ts";
import {
  type Engine,
  type EngineOptions,
  type TokenRequest,
  type TokenUpdate,
  UnavailableError,
} from "../../coordinator/engine/engine.ts";
import { startEngine } from "../../coordinator/engine/start.ts";
import { engineOptions, shapeOnlyCheckpoint } from "../support/engine-inputs.ts";
import { joinUpdates, tokenRequest, tokensFrom } from "../support/token-requests.ts";
import { answerAlone, POISON_TOKEN } from "../support/worker-model.ts";

vi.mock("../../common/installation.ts", async (original) => {
  const installation = await original<{ packageRoot: string }>();
  return { ...installation, workerEntry: `${installation.packageRoot}/build/scripted-${process.pid}/worker.js` };
});

const LONG = tokenRequest([1, 2, 3], 8000);
const PATIENCE = { timeout: 20_000 };

beforeAll(async () => {
  const entryPoints = [join(packageRoot, "test/support/scripted-worker.ts")];
  await build({
    entryPoints,
    outfile: workerEntry,
    bundle: true,
    platform: "node",
    format: "esm",
    packages: "external",
  });
});
afterAll(() => rmSync(dirname(workerEntry), { recursive: true }));
afterEach(() => {
  vi.useRealTimers();
  vi.unstubAllEnvs();
});

async function start(overrides: Partial<EngineOptions>, fault = ""): Promise<Engine> {
  vi.stubEnv("SCRIPTED_FAULT", fault);
  const engine = await startEngine(shapeOnlyCheckpoint, engineOptions(overrides), pino({ level: "silent" }));
  onTestFinished(() => engine.close());
  return engine;
}

async function read(stream: AsyncIterable<TokenUpdate>) {
  const updates: TokenUpdate[] = [];
  for await (const update of stream) updates.push(update);
  return joinUpdates(updates);
}

const submit = (engine: Engine, request: TokenRequest) => engine.generate(request, new AbortController().signal);
const ranksOf = (engine: Engine) => engine.status()[0].ranks;

function livingPids(engine: Engine): number[] {
  return ranksOf(engine).flatMap(({ pid }) => {
    try {
      process.kill(pid, 0);
      return [pid];
    } catch {
      return [];
    }
  });
}

async function expectFailure(engine: Engine, answer: Promise<unknown>, reason: RegExp): Promise<void> {
  await expect(answer).rejects.toThrow(UnavailableError);
  await expect(answer).rejects.toThrow(reason);
  expect(engine.status()).toMatchObject([{ state: "failed", reason: expect.stringMatching(reason), running: 0 }]);
  expect(() => submit(engine, LONG)).toThrow(UnavailableError);
  await expect.poll(() => livingPids(engine), PATIENCE).toEqual([]);
}

test("64 mixed requests, some given up, share a small pool on uneven ranks, and every page comes back", async () => {
  // 24 blocks on the rank with two cache heads.
  const engine = await start({ tensorParallelSize: 2, threads: 3, blockSize: 4, kvCacheMemoryBytes: 24 * 61_440 });
  expect([engine.maxModelLen, engine.lengthLimitedBy]).toEqual([96, "pool"]);
  expect(ranksOf(engine)).toMatchObject([
    { rank: 0, cacheHeads: [0, 1], kernelForm: "threads=3", weightBytes: 5, poolBytes: 6, pages: { free: 1440 } },
    { rank: 1, cacheHeads: [2], queryHeads: [6, 7, 8], pages: { free: 720 } },
  ]);
  const run = async (id: number) => {
    const scoring = id % 3 === 0 ? { scorePrompt: true, topLogprobs: id % 2 } : {};
    const request = tokenRequest(tokensFrom(id % 4, 1 + (id % 23)), id % 40, {
      seed: 2n ** 64n - BigInt(id),
      ...scoring,
    });
    const controller = new AbortController();
    const stream = engine.generate(request, controller.signal);
    if (id % 8 === 1) {
      for await (const _ of stream) break;
    } else if (id % 8 === 2) {
      await stream[Symbol.asyncIterator]().next();
      controller.abort();
    } else {
      expect(await read(stream)).toEqual(answerAlone(request));
    }
  };
  await Promise.all(tokensFrom(1, 64).map(run));
  const unheldPages = () => ranksOf(engine).map(({ pages }) => pages.free + pages.cached);
  await expect.poll(unheldPages, PATIENCE).toEqual([1440, 720]);
  expect(engine.status()).toMatchObject([{ state: "ready", running: 0, waiting: 0 }]);
  expect(engine.status()[0].preemptions).toBeGreaterThan(0);
});

test("an idle reader, an aborted request and bad logits hold up no one", async () => {
  const engine = await start({ maxNumSeqs: 1 });
  const request = tokenRequest([4, 5], 30);
  const unread = submit(engine, request);
  await expect(read(engine.generate(LONG, AbortSignal.abort(new Error("too late"))))).rejects.toThrow("too late");
  await expect(read(submit(engine, tokenRequest([POISON_TOKEN], 3)))).rejects.toThrow(/not finite/);
  expect(await read(submit(engine, request))).toEqual(answerAlone(request));
  expect(await read(unread)).toEqual(answerAlone(request));
});

test("a hello with the wrong secret or rank is refused, and the start goes on", async () => {
  expect((await start({}, "0:wrong-hellos")).status()[0].state).toBe("ready");
});

test("the pool takes what the fullest GPU has free, less the share that must stay free", async () => {
  const onGpus = (options: Partial<EngineOptions>) => start({ tensorParallelSize: 2, devices: ["cuda"], ...options });
  // Rank 1 has taken 580 MB of 1000, and 400 are free, of which 50 are kept for working space.
  // A block is 245,760 bytes and 60 pages on rank 0, which has two cache heads.
  const pagesIn = (bytes: number) => 60 * Math.floor(bytes / 245_760);
  const settings = [{}, { gpuMemoryUtilization: 0.63 }, { gpuMemoryUtilization: 1 }, { kvCacheMemoryBytes: 349e6 }];
  const engines = await Promise.all(settings.map(onGpus));
  expect(engines.map((engine) => ranksOf(engine)[0].pages.free)).toEqual([320e6, 50e6, 350e6, 349e6].map(pagesIn));
  expect(engines.map((engine) => engine.maxModelLen)).toEqual([8192, 203 * 16, 8192, 8192]);
  await expect(onGpus({ gpuMemoryUtilization: 0.5 })).rejects.toThrow(/rank 1 has 381 MiB .*utilization 0.5/);
  await expect(onGpus({ kvCacheMemoryBytes: 351e6 })).rejects.toThrow(/less than --kv-cache-memory-bytes/);
});

test.each([
  ["1:exit-at-once", /rank 1 exited with code 3/],
  ["1:fail-to-load", /rank 1 failed: the file is cut short/],
])("%s stops the start with its cause", async (fault, reason) => {
  const started = start({ tensorParallelSize: 2 }, fault);
  await expect(started).rejects.toThrow(UserError);
  await expect(started).rejects.toThrow(reason);
});

test.each([
  ["1:fail-in-step", /rank 1 failed: out of memory/],
  ["1:hang-up", /rank 1 lost its connection/],
  ["0:no-chunks", /rank 0 is out of step/],
])("%s fails the request and ends every rank", async (fault, reason) => {
  const engine = await start({ tensorParallelSize: 2 }, fault);
  await expectFailure(engine, read(submit(engine, LONG)), reason);
});

test("a killed rank fails running and waiting requests, and listeners hear of it once", async () => {
  const engine = await start({ tensorParallelSize: 3, maxNumSeqs: 1 });
  const states: string[] = [];
  engine.onStateChange(() => states.push(engine.status()[0].state));
  const [running, waiting] = [submit(engine, LONG), submit(engine, LONG)];
  await running[Symbol.asyncIterator]().next();
  process.kill(ranksOf(engine)[2].pid, "SIGKILL");
  await expectFailure(engine, read(running), /rank 2 was killed by SIGKILL/);
  await expect(read(waiting)).rejects.toThrow(UnavailableError);
  expect(states).toEqual(["failed"]);
});

test("a page that does not come back is noticed when the engine goes idle", async () => {
  const engine = await start({ tensorParallelSize: 2 }, "1:leak");
  await read(submit(engine, tokenRequest([1], 1)));
  await expect.poll(() => engine.status()[0].reason, PATIENCE).toMatch(/rank 1 .* 1 held.* should be .* 0 held/);
});

test("an idle rank has no deadline, but a stopped one misses a step's", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  const engine = await start({});
  vi.advanceTimersByTime(600_000);
  const stream = submit(engine, LONG);
  await stream[Symbol.asyncIterator]().next();
  process.kill(ranksOf(engine)[0].pid, "SIGSTOP");
  vi.advanceTimersByTime(119_000);
  expect(engine.status()[0].state).toBe("ready");
  vi.advanceTimersByTime(1000);
  vi.useRealTimers();
  await expectFailure(engine, read(stream), /rank 0 did not answer within 120 s/);
});

test("a rank that never dials in stops the start", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  const started = start({}, "0:never-join");
  while (vi.getTimerCount() === 0) await new Promise(setImmediate);
  vi.advanceTimersByTime(60_000);
  await expect(started).rejects.toThrow(/rank 0 did not answer within 60 s/);
});

test("closing fails what is running and ends every rank, even a stopped one", async () => {
  const engine = await start({ tensorParallelSize: 2 });
  const stream = submit(engine, LONG);
  await stream[Symbol.asyncIterator]().next();
  process.kill(ranksOf(engine)[1].pid, "SIGSTOP");
  await engine.close();
  expect(livingPids(engine)).toEqual([]);
  expect(engine.status()[0].state).toBe("stopped");
  await expect(read(stream)).rejects.toThrow(/shutting down/);
});
