// The machine may be busy, so nothing here is asserted about time. docs/load-testing.md lists the variables.
import { expect, onTestFinished, test } from "vitest";
import { keepInFlight, poissonGap, waitUntil } from "../../cli/bench/arrivals.ts";
import { readReplicas } from "../../cli/bench/cluster.ts";
import { startHeadshard } from "../../cli/bench/headshard.ts";
import { median } from "../../cli/bench/rates.ts";
import { integer } from "../../cli/flags/values.ts";
import { formatTable } from "../../cli/text-layout.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { Random, times } from "../support/random.ts";
import { Crowd, LEAVING_SHARE, LONGEST_REQUEST, type Visit } from "./crowd.ts";
import { readVitals, type Vitals } from "./vitals.ts";

function setting(name: string, fallback: number, least = 1): number {
  const text = process.env[name];
  try {
    return text ? integer(least, 86_400)(text) : fallback;
  } catch (error) {
    throw new Error(`${name} is invalid. ${(error as Error).message}`);
  }
}

const MODEL = process.env.SOAK_MODEL || "demo";
const SECONDS = setting("SOAK_SECONDS", 1200, 8);
const RANKS = setting("SOAK_RANKS", 2);
const REPLICAS = setting("SOAK_REPLICAS", 1);
const THREADS = setting("SOAK_THREADS", 1);
const MOST_GROWTH_MIB = setting("SOAK_GROWTH_MIB", 32);

const CONNECTIONS = 256;
const OVERLOAD = 2;
const BATCH = 16;
/** Running and waiting together. */
const ADMITTED = 2 * BATCH * REPLICAS;
/** One long request nearly fills it, so every page is touched early and requests are preempted. */
const POOL_TOKENS = 1.25 * LONGEST_REQUEST;
const CAPACITY_SECONDS = Math.min(60, SECONDS / 4);
const SAMPLES = 120;
/** The server closes an HTTP connection that has been idle for longer than a minute. */
const KEEP_ALIVE_MS = 20_000;
const SETTLING_MS = 900_000;
const MIB = 2 ** 20;

const count = (visits: Visit[], status: string) => visits.filter(({ outcome }) => outcome.status === status).length;

async function poolBytes(): Promise<number> {
  const { stdout, stderr, code } = await runCommand([...HEADSHARD, "plan", MODEL, `-tp=${RANKS}`, "--json"]);
  expect(code, stderr).toBe(0);
  const { ranks }: { ranks: { kv_bytes_per_token: number }[] } = JSON.parse(stdout);
  return Math.ceil(POOL_TOKENS * Math.max(...ranks.map((rank) => rank.kv_bytes_per_token)));
}

/** Requests completed per second, with the batches full. */
async function measureCapacity(crowd: Crowd): Promise<number> {
  const start = performance.now();
  const end = start + 1000 * CAPACITY_SECONDS;
  function* untilTheEnd() {
    while (performance.now() < end) yield;
  }
  const visits: Visit[] = [];
  const concurrency = Math.min(BATCH * REPLICAS, CONNECTIONS);
  await keepInFlight(untilTheEnd(), concurrency, async () => visits.push(await crowd.visit("patient")));
  expect(visits.filter(({ outcome }) => outcome.status === "failed")).toEqual([]);
  const rateBetween = (from: number, to: number) => {
    const ended = visits.filter(({ outcome }) => outcome.endedAt > from && outcome.endedAt <= to);
    return (1000 * count(ended, "completed")) / (to - from);
  };
  // A cold start and the thin batches at the end understate it, but a short run has no steady part.
  return Math.max(rateBetween(start + (end - start) / 3, end), rateBetween(start, performance.now()));
}

/** Poisson arrivals and, in the middle of each quarter, a request from every idle client at once. */
async function offer(crowd: Crowd, measuredCapacity: number, start: number): Promise<Visit[]> {
  const visits: Promise<Visit>[] = [];
  let completed = 0;
  const visit = async () => {
    const ended = await crowd.visit(crowd.drawManner());
    if (ended.outcome.status === "completed") completed++;
    return ended;
  };
  const arrive = () => crowd.idleCount > 0 && visits.push(visit());
  const stampedes = times(4, async (quarter) => {
    await waitUntil(start + 250 * SECONDS * (quarter + 0.5));
    times(CONNECTIONS, arrive);
  });
  const random = new Random(2);
  for (let time = 0; time < 1000 * SECONDS; ) {
    await waitUntil(start + time);
    arrive();
    // A server may turn out faster than it was measured, once it is warm or the machine is quieter.
    const capacity = Math.max(measuredCapacity, completed / Math.max(time / 1000, CAPACITY_SECONDS));
    // Those who leave come on top, since they take less than a request's work.
    time += poissonGap((OVERLOAD * capacity) / (1 - LEAVING_SHARE), random);
  }
  await Promise.all(stampedes);
  return Promise.all(visits);
}

async function repeat<Value>(start: number, everyMs: number, act: () => Promise<Value>): Promise<Value[]> {
  const values: Value[] = [];
  for (let time = 0; time < 1000 * SECONDS; time += everyMs) {
    await waitUntil(start + time);
    values.push(await act());
  }
  return values;
}

/** Each process's median MiB in each quarter. The first is the warm-up; medians hide the collector's sawtooth. */
function memoryByQuarter(samples: Vitals[]) {
  const quarters = times(4, (index) => samples.slice((index * samples.length) / 4, ((index + 1) * samples.length) / 4));
  return Object.keys(samples[0].memory).map((name) => {
    const medians = quarters.map((quarter) => median(quarter.map(({ memory }) => memory[name])) / MIB);
    const peak = Math.max(...samples.map(({ memory }) => memory[name])) / MIB;
    return { name, medians, peak, growth: medians[3] - medians[1] };
  });
}

function formatVisits(visits: Visit[]): string {
  const statuses = ["completed", "refused", "cancelled", "failed"];
  const rowOf = (name: string, group: Visit[]) => [name, ...statuses.map((status) => String(count(group, status)))];
  const groups = (["protocol", "length", "manner"] as const).flatMap((key) =>
    [...new Set(visits.map((visit) => visit[key]))].sort().map((name) =>
      rowOf(
        name,
        visits.filter((visit) => visit[key] === name),
      ),
    ),
  );
  return formatTable(["Requests", ...statuses], [rowOf("all", visits), ...groups], 1);
}

test("at twice its capacity a server keeps its memory flat, loses no page, and only ever refuses", {
  timeout: 1000 * (SECONDS + CAPACITY_SECONDS) + SETTLING_MS,
}, async () => {
  expect(process.platform, "memory and connections are read from /proc").toBe("linux");
  const { ready, pid, stop } = await startHeadshard(MODEL, [
    ...[`--tensor-parallel-size=${RANKS}`, `--data-parallel-size=${REPLICAS}`, `--threads=${THREADS}`],
    ...[`--max-num-seqs=${BATCH}`, `--max-num-queued-reqs=${ADMITTED}`],
    ...[`--max-model-len=${LONGEST_REQUEST}`, `--kv-cache-memory-bytes=${await poolBytes()}`],
  ]);
  const crowd = new Crowd(ready, CONNECTIONS);
  onTestFinished(() => {
    crowd.close();
    return stop();
  });
  const before = await readReplicas(ready.http);

  const capacity = await measureCapacity(crowd);
  console.log(
    `${MODEL}, TP${RANKS} DP${REPLICAS}: capacity ${capacity.toFixed(2)} requests/s; soaking for ${SECONDS} s`,
  );
  await crowd.keepConnected();
  const start = performance.now();
  const [visits, samples] = await Promise.all([
    offer(crowd, capacity, start),
    repeat(start, (1000 * SECONDS) / SAMPLES, () => readVitals(pid, ready)),
    repeat(start, KEEP_ALIVE_MS, () => crowd.keepConnected()),
  ]);

  const memory = memoryByQuarter(samples);
  const connections = median(samples.map((sample) => sample.connections));
  const after = await readReplicas(ready.http);
  const preemptions = after.reduce(
    (total, replica, index) => total + replica.preemptions - before[index].preemptions,
    0,
  );
  const rows = memory.map(({ name, medians, peak, growth }) => [
    name,
    ...[...medians, peak, growth].map((mib) => mib.toFixed(1)),
  ]);
  console.log(`\n${formatVisits(visits)}\n`);
  console.log(formatTable(["Resident MiB", "quarter 1", "2", "3", "4", "peak", "4 less 2"], rows, 1));
  console.log(`\n${connections} connections open (median), ${preemptions} preemptions`);

  // Once the load has ended, even a starved request completes.
  const underLoad = visits.filter(({ outcome }) => outcome.endedAt < start + 1000 * SECONDS);
  const perSecond = (requests: number) => (requests / SECONDS).toFixed(2);
  console.log(
    `${perSecond(visits.length)} requests/s offered with the bursts, ${perSecond(count(underLoad, "completed"))} completed`,
  );

  const errors = visits.flatMap(({ outcome }) => (outcome.status === "failed" ? [outcome.error] : []));
  expect.soft([...new Set(errors)], "errors other than overload").toEqual([]);
  for (const { name, growth } of memory) expect.soft(growth, `MiB that ${name} grew`).toBeLessThan(MOST_GROWTH_MIB);
  expect.soft(connections, "open connections").toBeGreaterThanOrEqual(CONNECTIONS);
  expect.soft(preemptions, "preemptions").toBeGreaterThan(0);
  const expectSome = (trait: string, status: string, among = visits) => {
    const group = among.filter(({ protocol, length, manner }) =>
      [protocol, length, manner].some((each) => each === trait),
    );
    expect.soft(count(group, status), `${status}: ${trait}`).toBeGreaterThan(0);
  };
  for (const protocol of ["http", "grpc"]) {
    for (const status of ["completed", "refused", "cancelled"]) expectSome(protocol, status);
  }
  for (const manner of ["leaves before a token", "leaves mid-stream"]) expectSome(manner, "cancelled");
  expectSome("slow reader", "completed");
  for (const length of ["short", "long"]) expectSome(length, "completed", underLoad);

  const stateOf = (replicas: typeof before) =>
    replicas.map(({ state, failures, running, waiting, ranks }) => ({
      ...{ state, failures, running, waiting },
      ranks: ranks.map(({ pid, pages }) => ({ pid, held: pages.held, available: pages.free + pages.cached })),
    }));
  const untouched = before.map(({ ranks }) => ({
    ...{ state: "ready", failures: 0, running: 0, waiting: 0 },
    ranks: ranks.map(({ pid, pages }) => ({ pid, held: 0, available: pages.free })),
  }));
  await expect.poll(async () => stateOf(await readReplicas(ready.http)), { timeout: 60_000 }).toEqual(untouched);
  console.log(
    `Pages at the end: ${untouched.flatMap(({ ranks }) => ranks.map((rank) => rank.available)).join(", ")} free or cached, as at the start; none held`,
  );
});
