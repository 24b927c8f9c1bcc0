import { randomUUID } from "node:crypto";
import { cpus } from "node:os";
import { isDeepStrictEqual } from "node:util";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { UserError } from "../../../common/errors.ts";
import { kvBytesPerToken, poolTypeOf } from "../../../common/model/cache-layout.ts";
import { planShards } from "../../../common/model/shard-plan.ts";
import type { RankStatus } from "../../../coordinator/engine/engine.ts";
import type { RunningServer, ServerOptions } from "../../../coordinator/server.ts";
import { precisionOf } from "../../flags/model.ts";
import { promptFor, startInProcess, timeRequest } from "../in-process.ts";
import { residentBytes } from "../process-memory.ts";
import { median } from "../rates.ts";
import type { OffloadingBenchFlags } from "./command.ts";
import { delayingProxy } from "./delaying-proxy.ts";
import type { Report, TierRow } from "./report.ts";

const DELAY_MS = 1;
const [PREFETCHING, ON_DEMAND] = [`Redis ${DELAY_MS} ms away`, `Redis ${DELAY_MS} ms away, no prefetch`];
/** In front of Redis, the host tier holds half as much as the device. */
const SMALL_HOST_SHARE = 0.5;

type Timing = Awaited<ReturnType<typeof timeRequest>>;

const sum = (values: readonly number[]) => values.reduce((total, value) => total + value, 0);

function perToken(
  { ranks: [first, last], tokens }: Timing,
  countOf: (counts: NonNullable<RankStatus["tierCounts"]>) => number,
): number {
  const total = (ranks: RankStatus[]) => sum(ranks.map(({ tierCounts }) => (tierCounts ? countOf(tierCounts) : 0)));
  return (total(last) - total(first)) / (tokens.length - 3);
}

async function timeTiers(modelPath: string, flags: OffloadingBenchFlags, settings: [string, Partial<ServerOptions>][]) {
  const servers: RunningServer[] = [];
  try {
    for (const [, options] of settings) servers.push(await startInProcess(modelPath, flags, options));
    const prompt = await promptFor(servers[0].model, flags);
    const policies = { decode: flags.decodePolicy };
    // No server finds another's pages, so that each computes its own.
    const salts = servers.map(() => randomUUID());
    const runs = servers.map((): Timing[] => []);
    for (let run = 0; run <= flags.runs; run++) {
      console.error(run === 0 ? "Filling the caches" : `Run ${run}`);
      for (const [place, { model }] of servers.entries()) {
        const timing = await timeRequest(model, {
          prompt,
          policies,
          maxTokens: run === 0 ? 2 : flags.outputTokens,
          cacheSalt: salts[place],
        });
        if (run > 0) runs[place].push(timing);
      }
    }
    const memoryOf = async ({ engine }: RunningServer) => {
      const bytes = await Promise.all(engine.status()[0].ranks.map(({ pid }) => residentBytes(pid, "now")));
      return bytes.includes(null) ? null : sum(bytes as number[]);
    };
    const rowOf = async (own: Timing[], place: number): Promise<TierRow> => ({
      setting: settings[place][0],
      decode_tokens_per_second: median(own.map(({ decodeRate }) => decodeRate)),
      share_of_resident: median(own.map(({ decodeRate }, run) => decodeRate / runs[0][run].decodeRate)),
      same_tokens: own.every(({ tokens }, run) => isDeepStrictEqual(tokens, runs[0][run].tokens)),
      bytes_fetched_per_token: median(
        own.map((timing) => perToken(timing, (counts) => counts.bytesFromHost + counts.bytesFromRedis)),
      ),
      stall_seconds_per_token:
        median(own.map((timing) => perToken(timing, (counts) => counts.stallSeconds))) / flags.tensorParallelSize,
      resident_bytes: await memoryOf(servers[place]),
    });
    const [ahead, late] = [PREFETCHING, ON_DEMAND].map((name) => runs[settings.findIndex(([own]) => own === name)]);
    const speedup = ahead && median(ahead.map(({ decodeRate }, run) => decodeRate / late[run].decodeRate));
    return { tiers: await Promise.all(runs.map(rowOf)), prefetch_speedup: speedup };
  } finally {
    await Promise.all(servers.map((server) => server.close()));
  }
}

async function timePrefix(modelPath: string, flags: OffloadingBenchFlags): Promise<Report["prefix"]> {
  let prompt: number[] | undefined;
  const onFreshServer = async (cacheSalt: string) => {
    const server = await startInProcess(modelPath, flags, { kvRedisUrl: flags.kvRedisUrl });
    try {
      prompt ??= await promptFor(server.model, { ...flags, promptTokens: flags.prefixTokens });
      return await timeRequest(server.model, { prompt, maxTokens: 2, cacheSalt });
    } finally {
      await server.close();
    }
  };
  const pairs: Timing[][] = [];
  for (let run = 1; run <= flags.runs; run++) {
    console.error(`Prefix run ${run}`);
    const salt = randomUUID();
    pairs.push([await onFreshServer(salt), await onFreshServer(salt)]);
  }
  const [cold, warm] = [0, 1].map((side) => median(pairs.map((pair) => pair[side].firstTokenSeconds)));
  const cached = Math.min(...pairs.map((pair) => pair[1].cachedTokens));
  return {
    tokens: flags.prefixTokens,
    cached_tokens: cached,
    cold_seconds: cold,
    warm_seconds: warm,
    speedup: cold / warm,
  };
}

export async function timeOffloading(modelPath: string, flags: OffloadingBenchFlags): Promise<Report> {
  const { kvRedisUrl, poolDivisor, promptTokens } = flags;
  if (kvRedisUrl?.startsWith("rediss:"))
    throw new UserError("this benchmark delays Redis through a plain proxy, so give a redis:// address");
  const { config } = await openCheckpoint(modelPath);
  const shards = planShards(config, flags.tensorParallelSize, flags.decodeContextParallelSize, flags.deterministic);
  const byRank = shards.map(
    (shard) =>
      (promptTokens + flags.outputTokens) * sum(kvBytesPerToken(config, shard, poolTypeOf(precisionOf(flags)))),
  );
  const kvGib = sum(byRank) / 2 ** 30;
  const pool = { kvCacheMemoryBytes: Math.floor(Math.max(...byRank) / poolDivisor) };
  const settings: [string, Partial<ServerOptions>][] = [
    ["Resident", {}],
    ["Host", { ...pool, kvOffloadingSize: 1.1 * kvGib }],
  ];
  const proxy = kvRedisUrl ? await delayingProxy(kvRedisUrl, DELAY_MS) : undefined;
  try {
    const small = { ...pool, kvOffloadingSize: (SMALL_HOST_SHARE * kvGib) / poolDivisor };
    if (proxy) {
      const far = { ...small, kvRedisUrl: proxy.url };
      settings.push(
        ["Redis", { ...small, kvRedisUrl }],
        [PREFETCHING, far],
        [ON_DEMAND, { ...far, kvPrefetch: false }],
      );
    }
    const tiers = await timeTiers(modelPath, flags, settings);
    const prefix = kvRedisUrl ? await timePrefix(modelPath, flags) : undefined;
    return {
      model: flags.model,
      cpu: cpus()[0]?.model,
      prompt_tokens: promptTokens,
      kv_bytes: sum(byRank),
      ...tiers,
      prefix,
    };
  } finally {
    proxy?.close();
  }
}
