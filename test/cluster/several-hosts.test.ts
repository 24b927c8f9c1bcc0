// A coordinator and its workers as separate commands, on loopback.
import { once } from "node:events";
import { cpSync, readFileSync, writeFileSync } from "node:fs";
import { type AddressInfo, connect, createServer, type Server } from "node:net";
import { join } from "node:path";
import { pino } from "pino";
import { expect, onTestFinished, test } from "vitest";
import { Supervisor } from "../../cli/worker/supervisor.ts";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { fixturePath } from "../support/real-server.ts";

import { skipFor, withoutGloo } from "../support/requirements.ts";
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

const replicaAt = async (http: string) => (await replicasAt(http))[0];

async function listen(server: Server): Promise<number> {
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => void server.close());
  return (server.address() as AddressInfo).port;
}

function copyOfModel(): string {
  const copy = join(scratchFolder(), "elsewhere");
  cpSync(TINY, copy, { recursive: true });
  return copy;
}

/** The same config and shapes, as a fine-tune has. */
async function modelWithOtherWeights(): Promise<string> {
  const copy = copyOfModel();
  const [{ file, offset }] = (await openCheckpoint(copy)).tensors.values();
  const bytes = readFileSync(file);
  bytes[offset] ^= 1;
  writeFileSync(file, bytes);
  return copy;
}

test("a worker that comes first waits, with its own copy of the model, and the secret is never sent", async () => {
  let target = 0;
  const wire: Buffer[] = [];
  const relay = createServer((near) => {
    if (!target) return void near.destroy();
    const far = connect(target, "127.0.0.1");
    for (const socket of [near, far]) socket.on("data", (bytes) => wire.push(bytes)).on("error", () => {});
    near.pipe(far).pipe(near);
  });
  const secretFile = join(scratchFolder(), "secret");
  writeFileSync(secretFile, `\ufeff${SECRET}\r\n`);
  const flags = [
    `--coordinator=127.0.0.1:${await listen(relay)}`,
    "--local-ranks=2",
    "--worker-secret-file",
    secretFile,
  ];
  const worker = startWorker([copyOfModel(), ...flags], [], { HEADSHARD_WORKER_SECRET: "" });
  await worker.says("waiting for the coordinator");

  const { child, http, workers, stderr } = await startCoordinator([TINY, "-tp=2", "--log-level=trace"]);
  target = Number(workers.split(":")[1]);
  await expectReferenceTokens(http);
  const { ranks } = await replicaAt(http);
  for (const { pid } of process.platform === "linux" ? ranks : []) {
    expect(readFileSync(`/proc/${pid}/maps`, "utf8")).not.toContain("gloo.");
  }
  child.kill();
  await worker.says("the group has ended");
  worker.child.kill();
  const { code, log } = await worker.ended;
  expect(code).toBe(0);
  expect(Buffer.concat(wire).length).toBeGreaterThan(1000);
  for (const seen of [Buffer.concat(wire), log, await stderr]) expect(seen.includes(SECRET)).toBe(false);
});

test("a coordinator that comes first says what it awaits, refuses each wrong worker, and goes on", async () => {
  const { child, http, workers, stderr } = await startCoordinator([TINY]);
  await expectHealth(http, /^503 .*waiting for workers: 0 of 1 ranks/);
  const early = await fetch(`${http}/v1/completions`, { method: "POST", body: '{"prompt": "a"}' });
  expect([early.status, await early.text()]).toEqual([503, expect.stringContaining("waiting for workers")]);

  const reasons: string[] = [];
  const expectRefusal = async (reason: string, model: string, ...flags: string[]) => {
    reasons.push(reason);
    const { code, lastLine } = await startWorker([model, "--coordinator", workers, ...flags]).ended;
    expect([code, lastLine]).toEqual([1, expect.stringContaining(`refused this worker: ${reason}`)]);
  };
  await expectRefusal("its secret is not the coordinator's", TINY, "--worker-secret=another");
  await expectRefusal("its model (fingerprint", await modelWithOtherWeights());
  await expectRefusal("it brings 2 ranks, but a group has 1", TINY, "--local-ranks=2");
  const model = { modelPath: TINY, modelFingerprint: "", devices: ["cpu" as const], hasGloo: false };
  const older = { ...model, coordinator: workers, secret: SECRET, version: "0.0.1" };
  const never = new AbortController().signal;
  const supervision = { localRanks: 1, join: older, shutdownTimeoutMs: 0, drain: never, stop: never };
  const supervised = new Supervisor(supervision, pino({ level: "silent" })).run();
  await expect(supervised).rejects.toThrow("refused this worker: it runs Headshard 0.0.1, but the coordinator runs");
  reasons.push("it runs Headshard 0.0.1");

  startWorker([TINY, "--coordinator", workers]);

  await expectReferenceTokens(http);
  child.kill();
  for (const reason of reasons) expect(await stderr).toContain(`refused a worker at 127.0.0.1: ${reason}`);
});

test("uneven workers reduce through Gloo; one may leave, and the group forms again with another", async (context) => {
  skipFor(context, withoutGloo());
  const { http, workers } = await startCoordinator([TINY, "-tp=3"]);
  const worker = (...flags: string[]) => startWorker([TINY, "--coordinator", workers, ...flags]);
  const leaver = worker("--local-ranks=2");
  await expectHealth(http, /2 of 3 ranks/);
  leaver.child.kill();
  await expectHealth(http, /0 of 3 ranks/);
  expect((await leaver.ended).code).toBe(0);

  const [pair, single] = [worker("--local-ranks=2"), worker("--collective-address=127.0.0.2")];
  await expectReferenceTokens(http);
  single.child.kill("SIGKILL");
  await expectHealth(http, /^503/);
  await pair.says("lost its connection; the ranks start again");
  worker();
  await expectReferenceTokens(http);
});

test("each side notices when the other falls silent while idle, and they meet again", async () => {
  const startPair = async () => {
    const coordinator = await startCoordinator([TINY, "--collective-timeout=4"]);
    const worker = startWorker([TINY, "--coordinator", coordinator.workers, "--collective-timeout=4"]);
    await expectHealth(coordinator.http, /^200/);
    return { ...coordinator, worker };
  };
  const [first, second] = [await startPair(), await startPair()];
  const silent = [first.worker.child.pid, (await replicaAt(first.http)).ranks[0].pid, second.child.pid];
  for (const pid of silent) process.kill(pid, "SIGSTOP");
  try {
    await expect.poll(async () => (await replicaAt(first.http)).reason, PATIENCE).toMatch(/lost its connection/);
    await second.worker.says("lost the coordinator");
  } finally {
    for (const pid of silent) process.kill(pid, "SIGCONT");
  }
  for (const { http } of [first, second])
    await expect.poll(async () => (await replicaAt(http)).failures, PATIENCE).toBeGreaterThan(0);
  for (const { http } of [first, second]) await expectReferenceTokens(http);
});

test("a worker that dials the clients' port is told so", async () => {
  const { grpc } = await startCoordinator([TINY]);
  const { code, lastLine } = await startWorker([TINY, "--coordinator", grpc]).ended;
  expect([code, lastLine]).toEqual([1, expect.stringContaining("is not a coordinator's --worker-port")]);
});

test.each([
  [["coordinator", TINY], "need a shared secret"],
  [["worker", TINY], "need a shared secret"],
  [["worker", TINY, "--worker-secret=s"], "--coordinator HOST:PORT"],
  [["worker", TINY, "--worker-secret=s", "--coordinator-pool=localhost:1"], "needs --group"],
  [["worker", TINY, "--group=a b"], "Expected a name"],
  [["worker", TINY, "--coordinator=localhost"], "Expected HOST:PORT"],
  [["worker", TINY, "--collective-address=0.0.0.0"], "Expected an IP address"],
  [["coordinator", TINY, "--worker-secret-file=/dev/null"], "holds no secret"],
])("%j fails with one line", async (args, cause) => {
  const { code, stderr } = await runCommand([...HEADSHARD, ...args]);
  expect([code, stderr]).toEqual([1, expect.stringMatching(/^headshard: .*\n$/)]);
  expect(stderr).toContain(cause);
});
