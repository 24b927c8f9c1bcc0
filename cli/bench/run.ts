import { cpus } from "node:os";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { UserError } from "../../common/errors.ts";
import type { BenchFlags } from "../bench.ts";
import { headshard } from "./headshard.ts";
import { interleave } from "./interleave.ts";
import { llamaCpp } from "./llama-cpp.ts";
import { compare, type Entry, highestPeaks, type Report } from "./report.ts";
import { ROW_NAMES, ROWS, type Row } from "./rows.ts";
import type { Contestant, Server } from "./server.ts";
import { exitOnSignals } from "./server-process.ts";
import type { Workload } from "./workloads.ts";

const emptyEntry = ({ program, settings }: Contestant): Entry => ({ program, settings, runs: [] });

async function timeStarts(contestants: Contestant[], runs: number, contextLength: number): Promise<Entry[]> {
  const entries = contestants.map(emptyEntry);
  await interleave(entries, runs, async (index) => {
    const server = await contestants[index].start({ streams: 1, tokensPerStream: contextLength - 1 });
    await server.stop();
    return server.secondsUntilReady;
  });
  return entries;
}

async function timeWorkload(contestants: Contestant[], runs: number, workload: Workload, report: Report) {
  const entries = contestants.map(emptyEntry);
  const servers: Server[] = [];
  try {
    for (const contestant of contestants) servers.push(await contestant.start(workload));
    for (const server of servers) await workload.prepare(server);
    await interleave(entries, runs, (index) => workload.measure(servers[index]));
    for (const [index, server] of servers.entries()) {
      const ranks = (await server.memory?.()) ?? [];
      const { settings } = contestants[index];
      report.memory = highestPeaks([...report.memory, ...ranks.map((rank) => ({ settings, ...rank }))]);
    }
    return entries;
  } finally {
    await Promise.all(servers.map((server) => server.stop()));
  }
}

export async function runBenchmark(modelPath: string, flags: BenchFlags): Promise<Report> {
  const { config, format, path } = await openCheckpoint(modelPath);
  const { threads, runs, outputTokens, llamaServer } = flags;
  if (llamaServer && format !== "gguf") throw new UserError("--llama-server needs a GGUF file, which both can read");
  exitOnSignals();

  const threadsEach = Math.max(Math.floor(threads / 2), 1);
  // The first of each list is the one that the others are compared with.
  const contests = {
    peers: [headshard(path, 1, threads), ...(llamaServer ? llamaCpp(llamaServer, path, threads) : [])],
    ranks: [headshard(path, 2, threadsEach), headshard(path, 1, 2 * threadsEach)],
    speculation: [headshard(path, 1, threads, { speculates: true }), headshard(path, 1, threads)],
    determinism: [headshard(path, 1, threads, { deterministic: true }), headshard(path, 1, threads)],
    "determinism on two ranks": [
      headshard(path, 2, threadsEach, { deterministic: true }),
      headshard(path, 2, threadsEach),
    ],
  };
  const report: Report = { model: flags.model, cpu: cpus()[0]?.model, threads, rows: [], skipped: [], memory: [] };
  for (const name of flags.rows ?? ROW_NAMES) {
    const row: Row = ROWS[name];
    const workload = row.workload?.({ vocabularySize: config.vocabularySize, outputTokens });
    if (workload && workload.tokensPerStream > config.contextLength) {
      const reason = `it needs ${workload.tokensPerStream} tokens and the context holds ${config.contextLength}`;
      report.skipped.push({ name, reason });
      continue;
    }
    console.error(`Measuring ${name}`);
    const entries = workload
      ? await timeWorkload(contests[row.contest], runs, workload, report)
      : await timeStarts(contests[row.contest], runs, config.contextLength);
    const unit = workload ? "tokens/s" : "s";
    report.rows.push({ name, label: row.label, unit, results: compare(entries, unit) });
  }
  return report;
}
