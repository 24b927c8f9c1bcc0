import { call } from "../api.ts";

export interface Rank {
  rank: number;
  pid: number;
  host: string;
  device: string;
  device_name: string;
  query_heads: number[];
  cache_heads: number[];
  weight_bytes: number;
  pool_bytes: number;
  kv_bytes: { device: number; host: number; redis: number };
  pages: { free: number; held: number; cached: number };
}

export interface Replica {
  name: string;
  state: string;
  reason?: string;
  running: number;
  waiting: number;
  failures: number;
  ranks: Rank[];
}

/** Tokens, or tokens per second. */
export interface Flow {
  prompt: number;
  generated: number;
}

export interface Snapshot {
  replicas: Replica[];
  /** Oldest first. */
  rates: Flow[];
}

export const SAMPLES = 60;
const INTERVAL_MS = 1000;
const TIMEOUT_MS = 10_000;

async function sample() {
  const signal = AbortSignal.timeout(TIMEOUT_MS);
  const [cluster, metrics] = await Promise.all([
    call("v1/cluster", { signal }).then((response) => response.json()),
    call("metrics", { signal }).then((response) => response.text()),
  ]);
  const total = (name: string) =>
    Number(new RegExp(`^vllm:${name}_tokens_total\\b.* (\\S+)$`, "m").exec(metrics)?.[1] ?? 0);
  const totals: Flow = { prompt: total("prompt"), generated: total("generation") };
  return { replicas: cluster.replicas as Replica[], totals, at: performance.now() };
}

/** Polls for as long as the page lives, except while it is hidden. The listener gets nothing if the server is silent. */
export async function watchCluster(listener: (snapshot: Snapshot | undefined) => void): Promise<never> {
  let rates: Flow[] = [];
  let before: Awaited<ReturnType<typeof sample>> | undefined;
  for (;;) {
    const isVisible = !document.hidden;
    const now = isVisible ? await sample().catch(() => undefined) : undefined;
    if (now && before) {
      const [{ totals }, seconds] = [before, (now.at - before.at) / 1000];
      // A restart sets the counters back.
      const rate = (kind: keyof Flow) => Math.max(0, now.totals[kind] - totals[kind]) / seconds;
      rates = [...rates, { prompt: rate("prompt"), generated: rate("generated") }].slice(-SAMPLES);
    }
    before = now;
    if (isVisible) listener(now && { replicas: now.replicas, rates });
    await new Promise((resolve) => setTimeout(resolve, INTERVAL_MS));
  }
}
