// A coordinator's engine, with this process in the part of ranks that join and then answer no step.
import { once } from "node:events";
import { type AddressInfo, createServer } from "node:net";
import { pino } from "pino";
import { expect, onTestFinished, test, vi } from "vitest";
import { Supervisor } from "../../cli/worker/supervisor.ts";
import { fingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { readManifest } from "../../common/installation.ts";
import type { Engine, EngineOptions } from "../../coordinator/engine/engine.ts";
import { startEngine } from "../../coordinator/engine/start.ts";
import { joinCoordinator } from "../../worker/coordinator-link.ts";
import { chooseCoordinator, surveyPool } from "../../worker/coordinator-pool.ts";
import { engineOptions } from "../support/engine-inputs.ts";
import { freePort } from "../support/free-port.ts";
import { fixturePath } from "../support/real-server.ts";
import { tokenRequest } from "../support/token-requests.ts";

const SECRET = "sesame";
const PATIENCE = { timeout: 10_000, interval: 10 };
const checkpoint = await openCheckpoint(fixturePath("tiny-llama"));

async function start(port: number, overrides: Partial<EngineOptions> = {}): Promise<Engine> {
  const options = engineOptions({ workers: { host: "127.0.0.1", port, secret: SECRET }, ...overrides });
  const engine = await startEngine(checkpoint, options, pino({ level: "silent" }));
  onTestFinished(() => engine.close());
  return engine;
}

function settingsOf(group: string, port: number) {
  const model = { modelPath: checkpoint.path, modelFingerprint: fingerprintOf(checkpoint) };
  const settings = { coordinator: `127.0.0.1:${port}`, secret: SECRET, version: readManifest().version, group };
  return { ...settings, ...model, devices: ["cpu" as const], hasGloo: false };
}

async function joinAs(group: string, port: number, loads = true) {
  const place = { workerId: group, localRank: 0, localRanks: 1 };
  const link = await joinCoordinator(settingsOf(group, port), place, () => {});
  onTestFinished(() => link.close());
  await link.receive("assignment");
  if (!loads) return link;
  link.send({ loaded: { kernelForm: "", deviceName: "", weightBytes: "5", hostBytes: `${8e9}`, gpu: null } });
  await link.receive("pool");
  link.send({ ready: { poolBytes: "6", pool: null } });
  return link;
}

const expectStates = (engine: Engine, ...states: string[]) =>
  expect.poll(() => engine.status().map(({ name, state }) => `${name} ${state}`), PATIENCE).toEqual(states);

test("a request fails if its group dies while leaving, when the wait for another has already run out", async () => {
  const port = await freePort();
  const engine = await start(port, { recoveryTimeout: 0 });
  const rank = await joinAs("a", port);
  await expectStates(engine, "a ready");
  const updates = engine.generate(tokenRequest([1], 5), new AbortController().signal);
  await rank.receive("plan");
  rank.send({ leaving: true });
  await expectStates(engine, "a draining");
  rank.close();
  await expect(updates[Symbol.asyncIterator]().next()).rejects.toThrow(/no replica came back.*lost its connection/);
});

test("a group that failed long ago is listed only until another joins", async () => {
  const port = await freePort();
  const engine = await start(port);
  const rank = await joinAs("old", port);
  await expectStates(engine, "old ready");
  vi.useFakeTimers({ toFake: ["setTimeout", "clearTimeout"], shouldAdvanceTime: true });
  onTestFinished(() => void vi.useRealTimers());
  rank.close();
  await expectStates(engine, "old failed");
  vi.advanceTimersByTime(3_600_000);
  vi.useRealTimers();
  await expectStates(engine, "old failed");
  await joinAs("new", port);
  await expectStates(engine, "new ready");
});

test("a worker is not turned away by a coordinator that is still waiting for its Redis", async () => {
  const silent = createServer().listen(0, "127.0.0.1").unref();
  await once(silent, "listening");
  onTestFinished(() => void silent.close());
  const port = await freePort();
  const kvRedisUrl = `redis://127.0.0.1:${(silent.address() as AddressInfo).port}`;
  const starting = start(port, { kvRedisUrl, kvRedisTimeout: 0.4 });
  await once(silent, "connection");
  const [engine] = await Promise.all([starting, joinAs("a", port)]);
  await expectStates(engine, "a ready");
});

test("when a coordinator comes back, a group that is still loading moves to it, and the serving one stays", async () => {
  const port = await freePort();
  const engine = await start(port);
  await joinAs("b", port);
  await joinAs("a", port, false);
  await expectStates(engine, "b ready", "a starting");
  const { surveys } = await surveyPool({ ...settingsOf("a", port), coordinatorName: "127.0.0.1" }, 1);
  const homeOf = (group: string) => chooseCoordinator(group, [...surveys, { address: "back", groups: [] }]);
  expect(["a", "b"].map(homeOf)).toEqual(["back", `127.0.0.1:${port}`]);
});

test("a worker that every coordinator of its pool refuses gives up", async () => {
  const port = await freePort();
  await start(port);
  const join = { coordinator: `127.0.0.1:${port}`, coordinatorName: "127.0.0.1", secret: "wrong", group: "a" };
  const { signal } = new AbortController();
  const settings = { localRanks: 1, join, pool: {}, shutdownTimeoutMs: 0, drain: signal, stop: signal };
  await expect(new Supervisor(settings, pino({ level: "silent" })).run()).rejects.toThrow(/its secret is not/);
});
