// A worker process with the model of a worker in place of kernels. SCRIPTED_FAULT=RANK:NAME makes one misbehave.
import assert from "node:assert/strict";
import { fstatSync, readSync, writeSync } from "node:fs";
import { Client, credentials, type ServiceDefinition, status } from "@grpc/grpc-js";
import { cacheGroups } from "../../common/model/cache-layout.ts";
import { planShards } from "../../common/model/shard-plan.ts";
import type { Assignment, JoinRequest, JoinResponse } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { loadContract } from "../../proto/load.ts";
import { shapeOnlyCheckpoint } from "./engine-inputs.ts";
import { WorkerModel } from "./worker-model.ts";

const { HEADSHARD_WORKER_COORDINATOR: address = "", HEADSHARD_WORKER_SECRET: secret = "" } = process.env;
const rank = Number(process.env.HEADSHARD_WORKER_RANK);
const fault = process.env.SCRIPTED_FAULT?.match(`^${rank}:(.*)`)?.[1];
const SHARED_FILE = 3;

if (fault === "exit-at-once") process.exit(3);
process.stdin.on("end", () => process.exit(0)).resume();
if (rank === 0 && fstatSync(SHARED_FILE).isFile()) writeSync(SHARED_FILE, "from rank 0", 0);

const contract = loadContract(process.env.SCRIPTED_PACKAGE_ROOT ?? "", "headshard/worker/v1/worker.proto");
const { Join } = contract["headshard.worker.v1.WorkerService"] as ServiceDefinition;
const client = new Client(address, credentials.createInsecure(), { "grpc.enable_http_proxy": 0 });

function join(hello: JoinRequest["hello"]) {
  const { path, requestSerialize, responseDeserialize } = Join;
  const stream = client.makeBidiStreamRequest<JoinRequest, JoinResponse>(path, requestSerialize, responseDeserialize);
  stream.write({ hello });
  return stream;
}

async function expectRefusal(hello: JoinRequest["hello"], code: status): Promise<void> {
  const refusal = await new Promise<{ code?: status }>((resolve) =>
    join(hello).on("error", resolve).on("data", resolve),
  );
  assert.equal(refusal.code, code);
}

function checkSharedFile(): void {
  const bytes = Buffer.alloc(32);
  assert.equal(bytes.toString("utf8", 0, readSync(SHARED_FILE, bytes, 0, bytes.length, 0)), "from rank 0");
  assert.equal(fstatSync(SHARED_FILE).nlink, 0);
}

function serve(assignment: Assignment, stream: ReturnType<typeof join>): void {
  const { config } = shapeOnlyCheckpoint;
  const pages = planShards(config, assignment.rankCount)[rank].cacheHeads.count;
  const model = new WorkerModel(assignment, cacheGroups(config));
  const pool = () => {
    const { free, held, cached } = model.usage();
    const leaked = fault === "leak" ? 1 : 0;
    const counts = { freePages: free * pages - leaked, heldPages: held * pages + leaked, cachedPages: cached * pages };
    return { ...counts, usedBytes: String((held + cached) * pages) };
  };
  stream.write({
    ready: { kernelForm: `threads=${assignment.threads}`, weightBytes: "5", poolBytes: "6", pool: pool() },
  });
  stream.on("data", ({ plan }: JoinResponse) => {
    assert(plan);
    if (assignment.rankCount > 1) checkSharedFile();
    if (fault === "hang-up") return stream.cancel();
    if (fault === "fail-in-step") return stream.end({ failure: "out of memory" });
    const chunks = model.apply(plan);
    stream.write({ result: { chunks: rank === 0 && fault !== "no-chunks" ? chunks : [], pool: pool() } });
  });
}

if (fault === "wrong-hellos") {
  await expectRefusal({ rank, pid: process.pid, secret: "wrong" }, status.UNAUTHENTICATED);
  await expectRefusal({ rank: 99, pid: process.pid, secret }, status.FAILED_PRECONDITION);
}
if (fault !== "never-join") {
  const stream = join({ rank, pid: process.pid, secret });
  // It lives on without its stream, so that the coordinator has to notice and end it.
  stream.on("error", () => {});
  stream.once("data", ({ assignment }: JoinResponse) => {
    assert(assignment);
    if (fault === "fail-to-load") stream.end({ failure: "the file is cut short" });
    else serve(assignment, stream);
  });
}
