import { Command } from "commander";
import type { Description } from "../common/checkpoint/description.ts";
import { kvBytesPerToken } from "../common/model/cache-layout.ts";
import { indicesOf, planShards } from "../common/model/shard-plan.ts";
import { listSlices } from "../common/model/slices.ts";
import { modelSlices } from "../common/model/weights.ts";
import { addModelFlags, addShardingFlags, fetchModel, type ModelFlags, type ShardingFlags } from "./flags/model.ts";
import { formatBytes, formatTable } from "./text-layout.ts";

interface RankPlan {
  query_heads: number[];
  cache_heads: number[];
  /** As stored in the checkpoint. */
  weight_bytes: number;
  kv_bytes_per_token_per_layer: number;
}

function planRanks({ config, bytesPerValue }: Description, flags: ShardingFlags): RankPlan[] {
  return planShards(config, flags.tensorParallelSize).map((shard) => ({
    query_heads: indicesOf(shard.queryHeads),
    cache_heads: indicesOf(shard.cacheHeads),
    weight_bytes: listSlices(modelSlices(config, shard)).reduce(
      (bytes, { name, rows, columns }) => bytes + Math.ceil(bytesPerValue(name) * rows.count * columns.count),
      0,
    ),
    kv_bytes_per_token_per_layer:
      kvBytesPerToken(config, shard, flags.dtype === "float32").reduce((sum, bytes) => sum + bytes) /
      config.layers.length,
  }));
}

function formatPlan({ config }: Description, ranks: RankPlan[]): string {
  const span = (heads: number[]) => (heads.length === 1 ? `${heads[0]}` : `${heads[0]}-${heads.at(-1)}`);
  const header = [
    "Rank",
    "Query heads",
    "Cache heads",
    "Weights",
    "KV/token/layer",
    `KV/${config.contextLength} tokens`,
  ];
  const rows = ranks.map((plan, rank) => [
    String(rank),
    span(plan.query_heads),
    span(plan.cache_heads),
    formatBytes(plan.weight_bytes),
    formatBytes(plan.kv_bytes_per_token_per_layer),
    formatBytes(plan.kv_bytes_per_token_per_layer * config.layers.length * config.contextLength),
  ]);
  const heads = `${config.queryHeads} query heads and ${config.cacheHeads} cache heads`;
  return `${config.family}: ${config.layers.length} layers, ${heads}\n\n${formatTable(header, rows, 3)}`;
}

export function planCommand(): Command {
  return addShardingFlags(addModelFlags(new Command("plan")))
    .description("show the heads, weights and KV of each rank; a config.json is enough")
    .option("--json", "print the plan as JSON")
    .action(async (_model, flags: ModelFlags & ShardingFlags & { json?: boolean }) => {
      const { openDescription } = await import("../common/checkpoint/open.ts");
      const description = await openDescription(await fetchModel(flags, { configOnly: true }));
      const ranks = planRanks(description, flags);
      console.log(flags.json ? JSON.stringify({ ranks }) : formatPlan(description, ranks));
    });
}
