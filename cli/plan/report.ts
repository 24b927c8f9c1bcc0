import { cacheGroups } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { formatBytes, formatTable } from "../text-layout.ts";
import type { Plan } from "./figures.ts";

const counted = (count: number, noun: string) => `${count} ${noun}${count === 1 ? "" : "s"}`;
const span = (heads: number[]) => (heads.length === 1 ? `${heads[0]}` : `${heads[0]}-${heads.at(-1)}`);

function describeModel(config: ModelConfig, { parameters }: Plan): string {
  const size = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 }).format(parameters);
  const windows = cacheGroups(config).flatMap(({ window, layers }) => {
    const count = layers.filter((layer) => config.layers[layer].attention.window).length;
    return count > 0 ? [` (${count} with a window of ${window})`] : [];
  });
  const kinds = [...new Set(config.layers.map(({ attention }) => attention.kind))]
    .filter((kind) => kind !== "delta_net")
    .join(" or ");
  const heads = `${counted(config.queryHeads, "query head")} and ${counted(config.cacheHeads, `${kinds} cache head`)}`;
  return `${config.family}: ${size} parameters, ${counted(config.layers.length, "layer")}${windows.join("")}, ${heads}`;
}

function rankTable({ contextLength }: ModelConfig, { ranks }: Plan): string {
  const header = ["Rank", "Query heads", "Cache heads", "Weights", "KV/token/layer", "KV/token"];
  const rows = ranks.map((plan, rank) => [
    String(rank),
    span(plan.query_heads),
    span(plan.cache_heads),
    ...[plan.weight_bytes, plan.kv_bytes_per_token_per_layer, plan.kv_bytes_per_token].map(formatBytes),
    formatBytes(plan.kv_bytes_per_context),
  ]);
  return formatTable([...header, `KV/${contextLength} tokens`], rows, 3);
}

function describeFit({ ranks, memory }: Plan): string[] {
  if (!memory) return [];
  const hasState = ranks[0].state_bytes_per_sequence !== undefined;
  if (memory.max_context === 0) {
    const taken = Math.max(...ranks.map((rank) => rank.weight_bytes + (rank.state_bytes_per_sequence ?? 0)));
    return [
      `Context that fits: none, since the weights${hasState ? " and state" : ""} take ${formatBytes(taken)} of a rank`,
    ];
  }
  return [
    `KV pool: ${formatBytes(memory.kv_pool_bytes)} per rank, for ${memory.kv_pool_tokens} tokens${hasState ? ", with --max-num-seqs 1" : ""}`,
    `Context that fits: ${memory.max_context} tokens`,
  ];
}

export function formatPlan(config: ModelConfig, plan: Plan): string {
  const duplication = `KV duplication: ${Number(plan.kv_duplication.toFixed(2))}x`;
  const state = Math.max(...plan.ranks.map((rank) => rank.state_bytes_per_sequence ?? 0));
  const notes = [duplication, ...(state ? [`State beside the pool: ${formatBytes(state)} per sequence and rank`] : [])];
  return [describeModel(config, plan), "", rankTable(config, plan), "", ...notes, ...describeFit(plan)].join("\n");
}
