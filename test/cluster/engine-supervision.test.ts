import { rmSync } from "node:fs";
import { dirname, join } from "node:path";
import { build } from "esbuild";
import { pino } from "pino";
import { afterAll, afterEach, beforeAll, expect, onTestFinished, test, vi } from "vitest";
import { UserError } from "../../common/errors.ts";
import { packageRoot, workerEntry } from "../../common/installation.ts";
import { PulseWatch } from "../../common/ranks/pulse.ts";
import {
  type Engine,
  type EngineOptions,
  LethalRequestError,
  OverloadedError,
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
const SHORT = tokenRequest([4, 5], 30);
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

/** The first replica's status at each change from here on. */
function historyOf(engine: Engine) {
  const history = [];
  engine.onStateChange(() => history.push(engine.status()[0]));
  return history;
}

async function read(stream: AsyncIterable<TokenUpdate>, updates: TokenUpdate[] = []) {
  for await (const update of stream) updates.push(update);
  return joinUpdates(updates);
}

const submit = (engine: Engine, request: TokenRequest) => engine.generate(request, new AbortController().signal);
const ranksOf = (engine: Engine) => engine.status()[0].ranks;

function isAlive(pid: number): boolean {
  try {
    return process.kill(pid, 0);
  } catch {
    return false;
  }
}

const pidsOf = (engine: Engine) => engine.status().flatMap(({ ranks }) => ranks.map(({ pid }) => pid));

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
])("%s ends every rank, and new ones finish the request", async (fault, reason) => {
  const engine = await start({ tensorParallelSize: 2 }, fault);
  const [pids, history] = [pidsOf(engine), historyOf(engine)];
  vi.stubEnv("SCRIPTED_FAULT", "");
  expect(await read(submit(engine, SHORT))).toEqual(answerAlone(SHORT));
  expect(history.map(({ state }) => state)).toEqual(["failed", "starting", "ready"]);
  expect(history[0].reason).toMatch(reason);
  expect(pids.filter(isAlive)).toEqual([]);
});

test("a wrong answer to one chunk costs the others in its step no token", async () => {
  const engine = await start({}, "0:short-chunk");
  vi.stubEnv("SCRIPTED_FAULT", "");
  const requests = [tokenRequest([1], 1), SHORT, SHORT];
  const answers = await Promise.all(requests.map((request) => read(submit(engine, request))));
  expect(answers).toEqual(requests.map(answerAlone));
  expect(engine.status()[0].failures).toBe(1);
});

test("running, waiting and new requests outlast a killed rank, even if the next group is killed as it starts", async () => {
  const engine = await start({ tensorParallelSize: 3, maxNumSeqs: 1 });
  const history = historyOf(engine);
  const scored = tokenRequest(tokensFrom(0, 200), 400, { scorePrompt: true, topLogprobs: 1 });
  const [running, waiting] = [submit(engine, scored), submit(engine, SHORT)];
  const first = await running[Symbol.asyncIterator]().next();
  vi.stubEnv("SCRIPTED_FAULT", "1:exit-at-once");
  process.kill(ranksOf(engine)[2].pid, "SIGKILL");
  await expect.poll(() => engine.status()[0].failures, PATIENCE).toBeGreaterThan(1);
  vi.stubEnv("SCRIPTED_FAULT", "");
  expect([history[0].reason, engine.unplaced]).toEqual(["rank 2 was killed by SIGKILL", 2]);
  const late = submit(engine, SHORT);
  expect(await read(running, [first.value])).toEqual(answerAlone(scored));
  for (const stream of [waiting, late]) expect(await read(stream)).toEqual(answerAlone(SHORT));
});

test("when no replica comes back in time, requests fail with the cause, and later ones are served again", async () => {
  const engine = await start({ recoveryTimeout: 0 });
  const stream = submit(engine, LONG);
  vi.stubEnv("SCRIPTED_FAULT", "0:fail-to-load");
  process.kill(ranksOf(engine)[0].pid, "SIGKILL");
  await expect(read(stream)).rejects.toThrow(/no replica came back within 0 s.*killed by SIGKILL/);
  for (const admitted of [false, true]) expect(() => submit(engine, { ...SHORT, admitted })).toThrow(UnavailableError);
  vi.stubEnv("SCRIPTED_FAULT", "");
  await expect.poll(() => engine.status()[0].state, PATIENCE).toBe("ready");
  expect(await read(submit(engine, SHORT))).toEqual(answerAlone(SHORT));
});

test("ranks that cannot be spawned again are tried until they can", async () => {
  const engine = await start({});
  const history = historyOf(engine);
  // The environment of a process cannot hold it, so spawning throws.
  vi.stubEnv("SCRIPTED_FAULT", "x".repeat(2 ** 22));
  process.kill(ranksOf(engine)[0].pid, "SIGKILL");
  await expect.poll(() => history.at(1)?.reason, PATIENCE).toMatch(/could not be run/);
  vi.stubEnv("SCRIPTED_FAULT", "");
  expect(await read(submit(engine, SHORT))).toEqual(answerAlone(SHORT));
});

test("a request that keeps killing workers fails alone", async () => {
  const engine = await start({ dataParallelSize: 2 }, "0:die-of-999");
  const others = tokensFrom(1, 6).map((id) => tokenRequest(tokensFrom(id, 30 * id), 300));
  const answers = others.map((request) => read(submit(engine, request)));
  const lethal = read(submit(engine, tokenRequest([...tokensFrom(0, 100), 999], 5)));
  await expect(lethal).rejects.toThrow(LethalRequestError);
  expect(await Promise.all(answers)).toEqual(others.map(answerAlone));
  expect(engine.status().reduce((sum, { failures }) => sum + failures, 0)).toBeLessThanOrEqual(4);
});

test("replicas share a crowd evenly, and a prompt goes where its prefix is", async () => {
  const engine = await start({ dataParallelSize: 3 });
  const crowd = tokensFrom(1, 9).map((id) => submit(engine, tokenRequest([id], 20)));
  expect(engine.status().map(({ name, waiting }) => [name, waiting])).toEqual([
    ["0", 3],
    ["1", 3],
    ["2", 3],
  ]);
  await Promise.all(crowd.map((stream) => read(stream)));

  const cachedTokensOf = async (prompt: number[]) => {
    for await (const update of submit(engine, tokenRequest(prompt, 1))) if (update.finish) return update.cachedTokens;
  };
  const chats = [1, 2, 3].map((id) => Array(320).fill(id));
  expect(await Promise.all(chats.map(cachedTokensOf))).toEqual([0, 0, 0]);
  for (const chat of chats.reverse()) expect(await cachedTokensOf([...chat, 7])).toBe(320);
});

test("a replica that comes back takes over requests that wait on another", async () => {
  const engine = await start({ dataParallelSize: 2, maxNumSeqs: 1 });
  process.kill(ranksOf(engine)[0].pid, "SIGKILL");
  await expect.poll(() => engine.status()[0].failures, { ...PATIENCE, interval: 5 }).toBe(1);

  const answers = tokensFrom(0, 32).map(() => read(submit(engine, LONG)).catch(() => {}));
  await expect.poll(() => engine.status()[0].running, PATIENCE).toBe(1);
  expect(engine.status()[0].waiting).toBeGreaterThan(0);
  await Promise.all([engine.close(), ...answers]);
});

test("a live request that waits moves to a replica where only background ones do", async () => {
  const engine = await start({ dataParallelSize: 2, maxNumSeqs: 1 });
  const [, , queued] = [LONG, { ...LONG, maxTokens: 5 }, SHORT].map((request) => submit(engine, request));
  for (let count = 0; count < 4; count++) submit(engine, { ...LONG, background: true });
  expect(await read(queued)).toEqual(answerAlone(SHORT));
  // The long one is still at work, and nothing has run beside it.
  expect(engine.status()[0]).toMatchObject({ running: 1, preemptions: 0, ranks: [{ pages: { cached: 0 } }] });
});

test("a full queue refuses live requests at once, and not background ones", async () => {
  const engine = await start({ maxNumSeqs: 1, maxNumQueuedReqs: 3, maxNumQueuedTokens: 100 });
  const big = tokenRequest(tokensFrom(0, 100), 2);
  const first = submit(engine, big);
  expect(() => submit(engine, SHORT)).toThrow(/100 prompt tokens wait/);
  await read(first);
  const giveUp = new AbortController();
  const accepted = [submit(engine, SHORT), submit(engine, SHORT), submit(engine, { ...SHORT, background: true })];
  engine.generate(LONG, giveUp.signal);
  expect(() => submit(engine, SHORT)).toThrow(OverloadedError);
  giveUp.abort();
  expect(() => engine.checkRoom(2)).toThrow(OverloadedError);
  accepted.push(submit(engine, SHORT));
  for (const stream of accepted) expect(await read(stream)).toEqual(answerAlone(SHORT));
  expect(() => engine.checkRoom(4)).not.toThrow();
});

test("draining refuses new requests, hands background ones back, and waits for a slow reader", async () => {
  const engine = await start({});
  const [live, background] = [submit(engine, SHORT), submit(engine, { ...LONG, background: true })];
  const drained = vi.fn();
  const draining = engine.drain(60_000).then(drained);
  expect(engine.status()[0].state).toBe("draining");
  expect(() => submit(engine, SHORT)).toThrow(/shutting down/);
  await expect(read(background)).rejects.toThrow(UnavailableError);
  await expect.poll(() => engine.status()[0], PATIENCE).toMatchObject({ running: 0, waiting: 0 });
  expect(drained).not.toHaveBeenCalled();
  expect(await read(live)).toEqual(answerAlone(SHORT));
  await draining;
});

test("a page that does not come back is noticed when the engine goes idle", async () => {
  const engine = await start({ tensorParallelSize: 2 }, "1:leak");
  const history = historyOf(engine);
  await read(submit(engine, tokenRequest([1], 1)));
  await expect.poll(() => history.at(0)?.reason, PATIENCE).toMatch(/rank 1 .* 1 held.* should be .* 0 held/);
});

test.runIf(process.platform === "linux").each([
  ["is stopped", "", /rank 0 was stuck for 2 s/],
  ["sleeps in a native call", "0:block", /rank 0 was stuck for 2 s/],
])("a rank that %s is replaced", async (_, fault, reason) => {
  const engine = await start({}, fault);
  const history = historyOf(engine);
  vi.stubEnv("SCRIPTED_FAULT", "");
  if (!fault) process.kill(ranksOf(engine)[0].pid, "SIGSTOP");
  expect(await read(submit(engine, SHORT))).toEqual(answerAlone(SHORT));
  expect(history[0].reason).toMatch(reason);
});

test("a rank whose event loop is busy with a long step is alive", async () => {
  const engine = await start({}, "0:spin");
  expect(await read(submit(engine, SHORT))).toEqual(answerAlone(SHORT));
  expect(engine.status()[0].failures).toBe(0);
});

test("an idle rank has no deadline, but one whose step never ends misses that step's", async () => {
  vi.useFakeTimers({ toFake: ["setInterval", "clearInterval"] });
  const engine = await start({}, "0:never-answer");
  // Its pulses come in real time.
  const pulses = vi.spyOn(PulseWatch.prototype as never, "check").mockReturnValue(undefined as never);
  onTestFinished(() => pulses.mockRestore());
  vi.advanceTimersByTime(600_000);
  submit(engine, SHORT);
  await new Promise(setImmediate);
  vi.advanceTimersByTime(119_000);
  expect(engine.status()[0].state).toBe("ready");
  vi.advanceTimersByTime(1000);
  expect(engine.status()[0]).toMatchObject({ state: "failed", reason: "rank 0 did not answer within 120 s" });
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
  expect(pidsOf(engine).filter(isAlive)).toEqual([]);
  expect(engine.status()[0].state).toBe("stopped");
  await expect(read(stream)).rejects.toThrow(/shutting down/);
});
