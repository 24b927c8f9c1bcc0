// Real workers on the demo model, whose long replies outlast any test unless they are cut short.
import { once } from "node:events";
import { existsSync, readFileSync } from "node:fs";
import { setTimeout } from "node:timers/promises";
import { status as grpcStatus } from "@grpc/grpc-js";
import { expect, onTestFinished, test } from "vitest";
import { resolveDemo } from "../../common/hub/demo.ts";
import { HEADSHARD, serveCommand } from "../support/command-line.ts";
import { times } from "../support/random.ts";
import { serveModel } from "../support/real-server.ts";
import { expectGreedy, readReference } from "../support/reference.ts";
import { GrpcCaller, inference } from "../support/scripted-apis.ts";

const demo = await resolveDemo();
const reference = readReference("demo/reference.json");
const LONG_REPLY = { tokens: { ids: [504] }, maxTokens: 8000, ignoreEos: true };
/** Far below both the time that a long reply takes and the ranks' own deadline. */
const SOON = { timeout: 15_000 };
const hasProc = existsSync("/proc/self/maps");

async function serveOnTwoRanks() {
  const server = await serveModel(demo, { tensorParallelSize: 2 });
  const grpc = new GrpcCaller(server.grpcAddress);
  onTestFinished(() => grpc.client.close());

  /** Resolves once tokens flow. */
  async function startLongReply(options = {}) {
    const call = grpc.stream(inference.GenerateStream, LONG_REPLY, options);
    const failure = new Promise((resolve) => call.on("error", resolve));
    await once(call, "data");
    expect(server.status().ranks[0].pages.held).toBeGreaterThan(0);
    return { call, failure };
  }
  return { server, grpc, startLongReply };
}

/** An orphan that nobody reaps stays listed, as a zombie. */
function isRunning(pid: number): boolean {
  try {
    return hasProc ? !/\) Z /.test(readFileSync(`/proc/${pid}/stat`, "utf8")) : process.kill(pid, 0);
  } catch {
    return false;
  }
}

test("a gRPC cancel or deadline, or an HTTP client that hangs up, returns the pages", async () => {
  const { server, grpc, startLongReply } = await serveOnTwoRanks();
  const cancelled = await startLongReply();
  cancelled.call.cancel();
  await server.expectIdle();

  const late = await startLongReply({ deadline: Date.now() + 2000 });
  expect(await late.failure).toMatchObject({ code: grpcStatus.DEADLINE_EXCEEDED });
  await server.expectIdle();

  const unary = grpc.call(inference.Generate, LONG_REPLY, { deadline: Date.now() + 300 });
  await expect(unary).rejects.toMatchObject({ code: grpcStatus.DEADLINE_EXCEEDED });
  await server.expectIdle();

  for (const stream of [false, true]) {
    const fields = { prompt: [504], max_tokens: 8000, ignore_eos: true, stream };
    const reply = server.post("/v1/completions", fields, AbortSignal.timeout(300));
    await expect(reply.then((response) => response.text())).rejects.toThrow(/timeout|abort/);
    await server.expectIdle();
  }
  await expectGreedy(server, reference);
});

test("bad requests are refused while others run on", async () => {
  const { server, grpc, startLongReply } = await serveOnTwoRanks();
  await startLongReply();
  const refusals: [object, RegExp][] = [
    [{ prompt: [49_152] }, /49152/],
    [{ prompt: [] }, /prompt/],
    [{ prompt: times(8193, () => 1) }, /8192/],
    [{ prompt: [1], top_p: 0 }, /top_p/],
    [{ prompt: [1], logprobs: 21 }, /logprobs/],
    [{ prompt: [1], logit_bias: { 49152: 1 } }, /logit_bias/],
  ];
  const refused = refusals.map(async ([fields, cause]) => {
    const response = await server.post("/v1/completions", { ...fields, stream: true });
    expect([response.status, await response.text()]).toEqual([400, expect.stringMatching(cause)]);
  });
  const overGrpc = expect(grpc.call(inference.Generate, { tokens: { ids: [2 ** 32 - 1] } })).rejects;
  // The ends of each range are allowed, so they reach the kernels.
  const extremes = [
    { temperature: 100, top_p: 1e-300, repetition_penalty: 0.01, frequency_penalty: -2, seed: -1 },
    { temperature: 1e-5, min_p: 1, top_k: 49_151, repetition_penalty: 100, logit_bias: { 0: -100, 49151: 100 } },
  ].map(async (fields) => {
    expect(
      (await server.complete({ prompt: [0, 49_151], max_tokens: 3, logprobs: 20, ...fields })).tokens,
    ).toHaveLength(3);
  });
  const invalid = overGrpc.toMatchObject({ code: grpcStatus.INVALID_ARGUMENT });
  await Promise.all([...refused, ...extremes, invalid, expectGreedy(server, reference)]);
  expect(server.status()).toMatchObject({ state: "ready", running: 1 });
});

test("SIGTERM fails health and new requests, and exits once the running ones have ended", async () => {
  const { child, http } = await serveCommand([...HEADSHARD, "serve", demo]);
  const post = (fields: object) => fetch(`${http}/v1/completions`, { method: "POST", body: JSON.stringify(fields) });
  const usage = { stream: true, stream_options: { include_usage: true } };
  const running = await post({ prompt: [504], max_tokens: 150, ignore_eos: true, ...usage });
  child.kill("SIGTERM");
  const exited = once(child, "exit");
  await expect.poll(async () => (await fetch(`${http}/health`)).status, { ...SOON, interval: 5 }).toBe(503);
  expect((await post({ prompt: [504] })).status).toBe(503);
  expect(await running.text()).toMatch(/"completion_tokens":150,.*\n\ndata: \[DONE\]\n\n$/);
  expect(await exited).toEqual([0, null]);
});

test("a request that outlasts --shutdown-timeout is told why it ends", async () => {
  const { child, http } = await serveCommand([...HEADSHARD, "serve", demo, "--shutdown-timeout=0"]);
  const body = JSON.stringify({ prompt: [504], max_tokens: 8000, ignore_eos: true, stream: true });
  const running = await fetch(`${http}/v1/completions`, { method: "POST", body });
  child.kill("SIGTERM");
  expect(await running.text()).toContain('{"error":{"message":"the server is shutting down"');
});

test.each(["idle", "in a prefill"])("SIGKILL of a coordinator that is %s leaves nothing behind", async (moment) => {
  const flags = ["--tensor-parallel-size=2", "--dtype=float32", "--max-num-batched-tokens=8192"];
  const { child, http } = await serveCommand([...HEADSHARD, "serve", demo, ...flags]);
  const replica = async () => (await (await fetch(`${http}/v1/cluster`)).json()).replicas[0];
  const pids: number[] = (await replica()).ranks.map(({ pid }: { pid: number }) => pid);
  onTestFinished(() => {
    for (const pid of pids.filter(isRunning)) process.kill(pid, "SIGKILL");
  });
  expect(pids.filter(isRunning)).toHaveLength(2);

  if (hasProc) {
    // Shared memory that has no name goes with its last user.
    const mappings = pids.flatMap((pid) => readFileSync(`/proc/${pid}/maps`, "utf8").match(/ rw-s .*/g) ?? []);
    expect(mappings.length).toBeGreaterThanOrEqual(2);
    expect(mappings.filter((mapping) => !/\(deleted\)$|anon_inode/.test(mapping))).toEqual([]);
  }
  let request: Promise<unknown> | undefined;
  if (moment !== "idle") {
    const body = JSON.stringify({ prompt: times(8000, (index) => index), max_tokens: 1 });
    request = expect(fetch(`${http}/v1/completions`, { method: "POST", body })).rejects.toThrow("fetch failed");
    await expect.poll(async () => (await replica()).running, SOON).toBe(1);
    await setTimeout(300);
  }
  child.kill("SIGKILL");
  await expect.poll(() => pids.filter(isRunning), SOON).toEqual([]);
  await request;
});
