// A worker process with the model of a worker in place of kernels. SCRIPTED_FAULT=RANK:NAME makes one misbehave.
import assert from "node:assert/strict";
import { fstatSync, readSync, writeSync } from "node:fs";
import { cacheGroups } from "../../common/model/cache-layout.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import { SHARED_FILE_DESCRIPTOR as SHARED_FILE, startPulse, takeRankTask } from "../../common/ranks/rank-process.ts";
import { type CoordinatorLink, joinCoordinator } from "../../worker/coordinator-link.ts";
import { shapeOnlyCheckpoint } from "./engine-inputs.ts";
import { WorkerModel } from "./worker-model.ts";

const task = takeRankTask();
assert("join" in task);
const rank = task.localRank;
const fault = process.env.SCRIPTED_FAULT?.match(`^${rank}:(.*)`)?.[1];

if (fault === "exit-at-once") process.exit(3);
if (rank === 0 && task.localRanks > 1) writeSync(SHARED_FILE, "from rank 0", 0);

const join = (settings = {}, place = {}) =>
  joinCoordinator({ ...task.join, ...settings }, { ...task, ...place }, assert.fail);

function checkSharedFile(): void {
  const bytes = Buffer.alloc(32);
  assert.equal(bytes.toString("utf8", 0, readSync(SHARED_FILE, bytes, 0, bytes.length, 0)), "from rank 0");
  assert.equal(fstatSync(SHARED_FILE).nlink, 0);
}

/** Each rank's share is as long as its number, so rank 0's is empty. */
async function checkExchange(link: CoordinatorLink, rankCount: number, byte: number): Promise<void> {
  link.send({ share: { data: Buffer.alloc(rank, byte) } });
  const expected = Array.from({ length: rankCount }, (_, other) => Buffer.alloc(other, byte));
  assert.deepEqual((await link.receive("shares")).data, expected);
}

/** It lives on without its stream, so that the coordinator has to notice and end it. */
async function serve(link: CoordinatorLink): Promise<void> {
  const assignment = await link.receive("assignment");
  assert.equal(assignment.rank, rank);
  if (fault === "fail-to-load") return link.send({ failure: "the file is cut short" });
  for (const byte of [1, 2]) await checkExchange(link, assignment.rankCount, byte);
  // Another process holds 20 MB.
  const memory = { freeBytes: `${500e6 - rank * 100e6}`, ownBytes: `${480e6 + rank * 100e6}`, totalBytes: `${1e9}` };
  const gpu = assignment.device === "cuda" ? memory : null;
  const kernelForm = `threads=${assignment.threads}`;
  link.send({ loaded: { kernelForm, deviceName: "script", weightBytes: "5", hostBytes: `${8e9}`, gpu } });

  const { config } = shapeOnlyCheckpoint;
  const pages = planShards(config, assignment.rankCount)[rank].cacheHeads.count;
  const poolBlocks = (await link.receive("pool")).blocks;
  const model = new WorkerModel({ ...assignment, poolBlocks }, cacheGroups(config));
  const pool = () => {
    const { free, held, cached } = model.usage();
    const leaked = fault === "leak" ? 1 : 0;
    const counts = { freePages: free * pages - leaked, heldPages: held * pages + leaked, cachedPages: cached * pages };
    return { ...counts, usedBytes: String((held + cached) * pages) };
  };
  link.send({ ready: { poolBytes: "6", pool: pool() } });
  startPulse();
  while (true) {
    const plan = await link.receive("plan");
    if (assignment.rankCount > 1) checkSharedFile();
    if (fault === "hang-up") return link.close();
    if (fault === "fail-in-step") return link.send({ failure: "out of memory" });
    if (fault === "never-answer") return;
    if (fault === "block") Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0);
    if (fault === "die-of-999" && plan.chunks.some(({ tokens }) => tokens.includes(999))) process.exit(9);
    if (fault === "spin" && plan.openSequences.length > 0) for (const end = Date.now() + 3000; Date.now() < end; );
    const chunks = model.apply(plan);
    if (fault === "short-chunk") chunks.at(-1)?.tokens.pop();
    link.send({
      result: {
        chunks: rank === 0 && fault !== "no-chunks" ? chunks : [],
        reports: [],
        actSeconds: 0,
        lostSequences: [],
        crowdedSequences: [],
        pool: pool(),
      },
    });
  }
}

if (fault === "wrong-hellos") {
  await assert.rejects(join({ secret: "wrong" }), /refused this worker: its secret/);
  await assert.rejects(join({}, { localRank: 99 }), /rank 99 is not awaited/);
}
if (fault !== "never-join") await serve(await join());
