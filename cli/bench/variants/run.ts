import { mkdtempSync, rmSync } from "node:fs";
import { cpus, tmpdir } from "node:os";
import { join } from "node:path";
import { headshard } from "../headshard.ts";
import { interleave } from "../interleave.ts";
import { median } from "../rates.ts";
import type { Server } from "../server.ts";
import { exitOnSignals } from "../server-process.ts";
import type { VariantsFlags } from "./command.ts";
import { BLOCK_SIZE, type Figures, measureLoad, PROBE_TOKENS, pagesPerToken } from "./load.ts";
import { type ModelName, writeModel } from "./models.ts";
import type { Report } from "./report.ts";

const RANKS = 2;

const VARIANTS: { name: string; model: ModelName; tokenSplit: number }[] = [
  { name: "GQA-4", model: "GQA-4", tokenSplit: 1 },
  { name: "GTA-4", model: "GTA-4", tokenSplit: 1 },
  { name: "GLA-2", model: "GLA-2", tokenSplit: 1 },
  { name: "MLA", model: "MLA", tokenSplit: 1 },
  { name: "MLA, token split", model: "MLA", tokenSplit: RANKS },
];

function medianFigures(runs: Figures[]): Figures {
  const figures = { ...runs[0] };
  for (const key of Object.keys(figures) as (keyof Figures)[]) figures[key] = median(runs.map((run) => run[key]));
  return figures;
}

function temporaryFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), "headshard-variants-"));
  process.on("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

export async function compareVariants(flags: VariantsFlags): Promise<Report> {
  exitOnSignals();
  const folder = temporaryFolder();
  const threads = Math.max(Math.floor(flags.threads / RANKS), 1);
  const length = Math.max(flags.promptTokens + flags.outputTokens, PROBE_TOKENS + 1);
  const sameForAll = [
    `--kv-cache-memory-bytes=${flags.kvCacheMemoryBytes}`,
    `--max-model-len=${length}`,
    `--block-size=${BLOCK_SIZE}`,
  ];
  const parameters = new Map<ModelName, number>();
  const entries: { name: string; parameters: number; tokenPages: number; runs: Figures[] }[] = [];
  const servers: Server[] = [];
  try {
    console.error("Starting the servers");
    for (const { name, model, tokenSplit } of VARIANTS) {
      const path = join(folder, model);
      const count = parameters.get(model) ?? (await writeModel(path, model, length));
      parameters.set(model, count);
      const serveFlags = [...sameForAll, `--decode-context-parallel-size=${tokenSplit}`];
      const load = { streams: flags.concurrency, tokensPerStream: length };
      const server = await headshard(path, RANKS, threads, { flags: serveFlags }).start(load);
      servers.push(server);
      entries.push({ name, parameters: count, tokenPages: await pagesPerToken(server), runs: [] });
    }
    await interleave(entries, flags.runs, (index) => {
      const { name, tokenPages, runs } = entries[index];
      console.error(`Measuring ${name}, run ${runs.length + 1} of ${flags.runs}`);
      return measureLoad(servers[index], tokenPages, flags);
    });
  } finally {
    await Promise.all(servers.map((server) => server.stop()));
  }
  return {
    cpu: cpus()[0]?.model,
    ranks: RANKS,
    threads_per_rank: threads,
    kv_cache_memory_bytes: flags.kvCacheMemoryBytes,
    requests: flags.requests,
    concurrency: flags.concurrency,
    prompt_tokens: flags.promptTokens,
    output_tokens: flags.outputTokens,
    variants: entries.map(({ name, parameters, runs }) => ({ name, parameters, median: medianFigures(runs), runs })),
  };
}
