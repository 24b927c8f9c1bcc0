import type { FastifyInstance } from "fastify";
import type { Engine, RankStatus } from "../engine/engine.ts";

type Samples = (rank: RankStatus) => [labels: Record<string, string>, value: number][];

const byLabel = (label: string, values: Record<string, number>): ReturnType<Samples> =>
  Object.entries(values).map(([name, value]) => [{ [label]: name }, value]);

const METRICS: { name: string; help: string; labels: string[]; samples: Samples }[] = [
  {
    name: "headshard_kv_bytes",
    help: "KV bytes in each tier.",
    labels: ["tier"],
    samples: ({ kvBytes }) => byLabel("tier", kvBytes),
  },
  {
    name: "headshard_kv_page_hits_total",
    help: "Pages that a layer needed, by the nearest tier that had them.",
    labels: ["tier"],
    samples: ({ tierCounts: counts }) =>
      counts ? byLabel("tier", { device: counts.deviceHits, host: counts.hostHits, redis: counts.redisHits }) : [],
  },
  {
    name: "headshard_kv_prefetched_pages_total",
    help: "Pages needed from Redis that had been asked for ahead.",
    labels: [],
    samples: ({ tierCounts: counts }) => (counts ? [[{}, counts.prefetchedPages]] : []),
  },
  {
    name: "headshard_kv_moved_bytes_total",
    help: "KV bytes copied to and from the cold tiers.",
    labels: ["direction"],
    samples: ({ tierCounts: counts }) =>
      counts
        ? byLabel("direction", {
            to_host: counts.bytesToHost,
            from_host: counts.bytesFromHost,
            to_redis: counts.bytesToRedis,
            from_redis: counts.bytesFromRedis,
          })
        : [],
  },
  {
    name: "headshard_kv_stall_seconds_total",
    help: "Time that the device stood idle for pages.",
    labels: [],
    samples: ({ tierCounts: counts }) => (counts ? [[{}, counts.stallSeconds]] : []),
  },
  {
    name: "headshard_kv_redis_faults_total",
    help: "Redis commands that failed, and values that were missing or damaged.",
    labels: [],
    samples: ({ tierCounts: counts }) => (counts ? [[{}, counts.redisFaults]] : []),
  },
];

/** The ranks keep the counts, so each scrape reads them afresh. The library loads with the first. */
export function addMetricsRoute(app: FastifyInstance, engine: Engine): void {
  app.get("/metrics", async (_request, reply) => {
    const { Counter, Gauge, Registry } = (await import("prom-client")).default;
    const registry = new Registry();
    for (const { name, help, labels, samples } of METRICS) {
      const Metric = name.endsWith("_total") ? Counter : Gauge;
      const metric = new Metric({ name, help, labelNames: ["replica", "rank", ...labels], registers: [registry] });
      for (const [replica, { ranks }] of engine.status().entries()) {
        for (const rank of ranks)
          for (const [own, value] of samples(rank)) metric.inc({ replica, rank: rank.rank, ...own }, value);
      }
    }
    return reply.type(registry.contentType).send(await registry.metrics());
  });
}
