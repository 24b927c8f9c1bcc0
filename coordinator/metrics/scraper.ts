import type { ReplicaStatus } from "../engine/engine.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { type Family, family } from "./families.ts";
import { replicaFamilies } from "./replica-families.ts";
import { requestFamilies } from "./request-families.ts";

/** Reads everything afresh for each scrape. */
export class Scraper {
  private readonly preemptions = new SumOverReplicas("preemptions");
  private readonly drafted = new SumOverReplicas("draftedTokens");
  private readonly accepted = new SumOverReplicas("acceptedTokens");

  constructor(private readonly model: ServedModel) {}

  async scrape(): Promise<{ contentType: string; text: string }> {
    // The library loads with the first scrape, so that it does not delay the server's start.
    const { default: prometheus } = await import("prom-client");
    const replicas = this.model.engine.status();
    const inVllmNames = [...this.loadFamilies(replicas), ...requestFamilies(this.model.tallies)];
    const families = [
      ...inVllmNames.map((one) => withModelName(one, this.model.name)),
      ...replicaFamilies(replicas),
      ...processFamilies(),
    ];
    const registry = prometheus.AggregatorRegistry.aggregate([
      families.map((one) => ({ ...one, aggregator: "first" })),
    ]);
    return { contentType: registry.contentType, text: await registry.metrics() };
  }

  /** One series each for the whole server, since gateways and autoscalers read only one. */
  private loadFamilies(replicas: ReplicaStatus[]): Family[] {
    const { engine, tallies, policies } = this.model;
    const inRedis = this.model.waitingElsewhere?.() ?? 0;
    const inNoReplica = engine.unplaced + tallies.heldBack.live + tallies.heldBack.background + inRedis;
    const waiting = sum(replicas, (one) => one.waiting) + inNoReplica;
    const serving = replicas.filter(({ state }) => state === "ready" || state === "draining");
    const blocks = sum(serving, (one) => one.poolBlocks);
    const usage = blocks && sum(serving, (one) => one.kvUsage * one.poolBlocks) / blocks;
    const { pageEntries, shards } = policies.setting;
    const cache = { block_size: pageEntries * shards[0].tokenSplit.count, num_gpu_blocks: blocks };
    const running = sum(replicas, (one) => one.running);
    return [
      family("vllm:num_requests_running", "Requests in a batch.", running),
      family("vllm:num_requests_waiting", "Requests that wait, the lines of batch jobs included.", waiting),
      family("vllm:kv_cache_usage_perc", "The share of the KV pools that requests hold, from 0 to 1.", usage),
      family("vllm:cache_config_info", "The size of the KV pools, in its labels.", [{ labels: cache, value: 1 }]),
      family(
        "vllm:num_preemptions_total",
        "Times that a request gave up its pages.",
        this.preemptions.update(replicas),
      ),
      family("vllm:spec_decode_num_draft_tokens_total", "Guessed tokens.", this.drafted.update(replicas)),
      family("vllm:spec_decode_num_accepted_tokens_total", "Guesses that were right.", this.accepted.update(replicas)),
      family("headshard_batch_waiting_requests", "Lines of batch jobs that wait in Redis.", inRedis),
    ];
  }
}

/** Keeps the counts of replicas that have left, since Prometheus takes any fall of a counter for a restart. */
class SumOverReplicas {
  private total = 0;
  private seen = new Map<string, number>();

  constructor(private readonly field: "preemptions" | "draftedTokens" | "acceptedTokens") {}

  update(replicas: ReplicaStatus[]): number {
    const counts = new Map(replicas.map((replica) => [replica.name, replica[this.field]]));
    for (const [name, count] of counts) {
      const before = this.seen.get(name) ?? 0;
      this.total += count < before ? count : count - before;
    }
    this.seen = counts;
    return this.total;
  }
}

function sum(replicas: ReplicaStatus[], read: (replica: ReplicaStatus) => number): number {
  return replicas.reduce((total, replica) => total + read(replica), 0);
}

function withModelName(one: Family, name: string): Family {
  return {
    ...one,
    values: one.values.map((sample) => ({ ...sample, labels: { ...sample.labels, model_name: name } })),
  };
}

function processFamilies(): Family[] {
  const { rss, heapUsed } = process.memoryUsage();
  const { user, system } = process.cpuUsage();
  return [
    family("headshard_process_resident_memory_bytes", "The coordinator's resident memory.", rss),
    family("headshard_process_heap_used_bytes", "The coordinator's JavaScript heap, garbage included.", heapUsed),
    family("headshard_process_cpu_seconds_total", "The coordinator's processor time.", (user + system) / 1e6),
  ];
}
