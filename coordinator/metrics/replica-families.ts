import type { TierCounts } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { RankStatus, ReplicaStatus } from "../engine/engine.ts";
import { byLabel, type Family, family, type Sample } from "./families.ts";

/** What the replicas and their ranks count for themselves. */
export function replicaFamilies(replicas: ReplicaStatus[]): Family[] {
  const perReplica = (name: string, help: string, read: (replica: ReplicaStatus) => number) =>
    family(
      name,
      help,
      replicas.map((replica) => ({ labels: { replica: replica.name }, value: read(replica) })),
    );
  const perRank = (name: string, help: string, read: (rank: RankStatus) => number | Sample[]) =>
    family(
      name,
      help,
      replicas.flatMap((replica) => replica.ranks.flatMap((rank) => placed(read(rank), replica, rank))),
    );
  const withTiers = (name: string, help: string, read: (counts: TierCounts) => number | Sample[]) =>
    perRank(name, help, ({ tierCounts }) => (tierCounts ? read(tierCounts) : []));

  return [
    perReplica("headshard_replica_up", "1 if it takes requests.", ({ state }) => Number(state === "ready")),
    perReplica("headshard_replica_failures_total", "Times that its group has failed.", ({ failures }) => failures),
    perReplica("headshard_replica_running_requests", "Requests in its batch.", ({ running }) => running),
    perReplica("headshard_replica_waiting_requests", "Requests queued for it.", ({ waiting }) => waiting),
    perReplica(
      "headshard_replica_kv_usage_ratio",
      "The share of its pool that requests hold.",
      ({ kvUsage }) => kvUsage,
    ),
    perReplica("headshard_policy_seconds_total", "Time spent on scoring and evicting.", (one) => one.policySeconds),
    perRank("headshard_weight_bytes", "The size of the rank's weights.", ({ weightBytes }) => weightBytes),
    perRank("headshard_kv_pool_bytes", "The size of the rank's KV pool.", ({ poolBytes }) => poolBytes),
    perRank("headshard_kv_pages", "Pages in each state, over all tiers.", ({ pages }) => byLabel("state", pages)),
    perRank("headshard_kv_bytes", "KV bytes in each tier.", ({ kvBytes }) => byLabel("tier", kvBytes)),
    withTiers(
      "headshard_kv_page_hits_total",
      "Pages that a layer needed, by the nearest tier that had them.",
      (counts) => byLabel("tier", { device: counts.deviceHits, host: counts.hostHits, redis: counts.redisHits }),
    ),
    withTiers(
      "headshard_kv_prefetched_pages_total",
      "Pages needed from Redis that had been asked for ahead.",
      (counts) => counts.prefetchedPages,
    ),
    withTiers("headshard_kv_moved_bytes_total", "KV bytes copied to and from the cold tiers.", (counts) =>
      byLabel("direction", {
        to_host: counts.bytesToHost,
        from_host: counts.bytesFromHost,
        to_redis: counts.bytesToRedis,
        from_redis: counts.bytesFromRedis,
      }),
    ),
    withTiers(
      "headshard_kv_stall_seconds_total",
      "Time that the device stood idle for pages.",
      (counts) => counts.stallSeconds,
    ),
    withTiers(
      "headshard_kv_redis_faults_total",
      "Redis commands that failed, and values that were missing or damaged.",
      (counts) => counts.redisFaults,
    ),
  ];
}

function placed(samples: number | Sample[], replica: ReplicaStatus, { rank }: RankStatus): Sample[] {
  const place = { replica: replica.name, rank };
  if (typeof samples === "number") return [{ labels: place, value: samples }];
  return samples.map(({ labels, value }) => ({ labels: { ...place, ...labels }, value }));
}
