// Worker groups that join, leave and move, and the link's certificates.
import { pino } from "pino";
import { expect, onTestFinished, test } from "vitest";
import { Supervisor } from "../../cli/worker/supervisor.ts";
import { fingerprintOf } from "../../common/checkpoint/fingerprint.ts";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { readManifest } from "../../common/installation.ts";
import { makeCertificates } from "../support/certificates.ts";
import { freePort } from "../support/free-port.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { scratchFolder } from "../support/scratch-folder.ts";
import {
  expectHealth,
  expectReferenceTokens,
  PATIENCE,
  replicasAt,
  SECRET,
  startCoordinator,
  startWorker,
} from "../support/several-hosts.ts";

const TINY = fixturePath("tiny-llama");

const statesAt = async (http: string) => (await replicasAt(http)).map(({ name, state }) => `${name} ${state}`).sort();
const expectStates = (http: string, ...states: string[]) => expect.poll(() => statesAt(http), PATIENCE).toEqual(states);

test("groups join as replicas; one that gets SIGTERM finishes its request and goes, and a spare takes its place", async () => {
  const { http, workers } = await startCoordinator([TINY, "-dp=2"]);
  const healthPort = await freePort();
  const probe = async (path: string) => (await fetch(`http://127.0.0.1:${healthPort}${path}`)).status;
  const first = startWorker([TINY, "--coordinator", workers, "--group=first", `--health-port=${healthPort}`]);
  await expectStates(http, "first ready");
  await expect.poll(() => probe("/health"), PATIENCE).toBe(200);
  startWorker([TINY, "--coordinator", workers]);
  await expectStates(http, "0 ready", "first ready");
  await startWorker([TINY, "--coordinator", workers, "--group=spare"]).says("--data-parallel-size allows");

  // Of equally loaded replicas, the oldest gets a request.
  const body = JSON.stringify({
    prompt: [5],
    max_tokens: 1000,
    ignore_eos: true,
    stream: true,
    stream_options: { include_usage: true },
  });
  const reply = await fetch(`${http}/v1/completions`, { method: "POST", body });
  first.child.kill("SIGTERM");
  expect(await reply.text()).toContain('"completion_tokens":1000');
  expect((await first.ended).code).toBe(0);
  await expectStates(http, "0 ready", "spare ready");
  expect((await replicasAt(http)).map(({ failures }) => failures)).toEqual([0, 0]);
});

test.each(["SIGKILL", "SIGTERM"])("a worker rejoins a coordinator that is started again after %s", async (signal) => {
  const [port, healthPort] = [await freePort(), await freePort()];
  const probe = async (path: string) => (await fetch(`http://127.0.0.1:${healthPort}${path}`)).status;
  const worker = startWorker([TINY, `--coordinator=127.0.0.1:${port}`, `--health-port=${healthPort}`]);
  const first = await startCoordinator([TINY, `--worker-port=${port}`]);
  await expectHealth(first.http, /^200/);
  first.child.kill(signal);
  await worker.says("the ranks start again");
  expect([await probe("/health"), await probe("/health/live")]).toEqual([503, 200]);
  await first.stderr;
  await expectReferenceTokens((await startCoordinator([TINY, `--worker-port=${port}`])).http);
});

test("with mutual TLS no secret is needed, and a stranger's certificate is turned away", async () => {
  const folder = scratchFolder();
  const [own, strange] = [makeCertificates(folder), makeCertificates(folder, "strange")];
  const flags = ({ certfile, keyfile }) => [
    `--worker-ssl-certfile=${certfile}`,
    `--worker-ssl-keyfile=${keyfile}`,
    `--worker-ssl-ca-certs=${own.ca}`,
  ];
  const noSecret = { HEADSHARD_WORKER_SECRET: "" };
  const { http, workers } = await startCoordinator([TINY, ...flags(own.server)], [], noSecret);
  const stranger = startWorker(
    [TINY, "--coordinator", workers, "--group=stranger", ...flags(strange.client)],
    [],
    noSecret,
  );
  const plain = startWorker([TINY, "--coordinator", workers, "--group=plain"]);
  startWorker([TINY, "--coordinator-pool", workers, "--group=own", ...flags(own.client)], [], noSecret);
  for (const worker of [stranger, plain]) await worker.says("waiting for the coordinator");
  await expectReferenceTokens(http);
  expect(await statesAt(http)).toEqual(["own ready"]);
});

test("groups spread over a pool of coordinators as it grows, and gather when it shrinks", async () => {
  const port = await freePort();
  const hosts = ["127.0.0.1", "127.0.0.2"];
  const coordinatorOn = (host: string) => serveModel(TINY, { workers: { host, port, secret: SECRET } });
  const first = await coordinatorOn(hosts[0]);
  const join = {
    ...{ coordinator: `pool:${port}`, coordinatorName: "pool", secret: SECRET, version: readManifest().version },
    ...{ modelPath: TINY, modelFingerprint: fingerprintOf(await openCheckpoint(TINY)) },
    ...{ devices: ["cpu"], hasGloo: false, threads: 1 },
  };
  const pool = { resolve: async () => hosts.map((address) => ({ address, family: 4 })), everyMs: 200 };
  const stop = new AbortController();
  const ending = { shutdownTimeoutMs: 30_000, drain: new AbortController().signal, stop: stop.signal };
  const runs = ["a", "b"].map((group) =>
    new Supervisor({ localRanks: 1, join: { ...join, group }, pool, ...ending }, pino({ level: "silent" })).run(),
  );
  onTestFinished(async () => {
    stop.abort();
    await Promise.all(runs);
  });
  await expectStates(first.httpAddress, "a ready", "b ready");

  const second = await coordinatorOn(hosts[1]);
  await expectStates(second.httpAddress, "b ready");
  await expectStates(first.httpAddress, "a ready");
  await first.close();
  await expectStates(second.httpAddress, "a ready", "b ready");
  await expectReferenceTokens(second.httpAddress);
});
