import type { Description } from "../../common/checkpoint/description.ts";
import { blockSizeFor } from "../../common/model/architectures/block-size.ts";
import { stateBytes } from "../../common/model/architectures/state.ts";
import {
  cacheGroups,
  checkSharedPool,
  kvBytesPerToken,
  poolTypeOf,
  streamBytesPerToken,
} from "../../common/model/cache-layout.ts";
import type { LayerConfig, ModelConfig } from "../../common/model/config.ts";
import type { ElAttentionOptions } from "../../common/model/el-attention.ts";
import type { PoolType } from "../../common/model/entry-bytes.ts";
import { indicesOf, planShards, type Shard } from "../../common/model/shard-plan.ts";
import { listSlices, type WeightSlice } from "../../common/model/slices.ts";
import { modelSlices } from "../../common/model/weights.ts";
import { BlockGeometry } from "../../coordinator/scheduler/block-geometry.ts";
import type { BlockFlags } from "../flags/blocks.ts";
import type { ShardingFlags } from "../flags/model.ts";
import { precisionOf } from "../flags/model.ts";

export interface PlanFlags extends ShardingFlags, BlockFlags, ElAttentionOptions {
  memory?: number;
}

export interface RankPlan {
  query_heads: number[];
  cache_heads: number[];
  /** As stored in the checkpoint. */
  weight_bytes: number;
  /** The mean over the layers. */
  kv_bytes_per_token_per_layer: number;
  kv_bytes_per_token: number;
  /** Of one sequence as long as the model's context, where a layer keeps at most its window. */
  kv_bytes_per_context: number;
  /** What each running sequence keeps outside the KV pool, if the model has any such state. */
  state_bytes_per_sequence?: number;
}

export interface MemoryFit {
  /** What `serve` should get as --kv-cache-memory-bytes. It leaves room for the state of one sequence. */
  kv_pool_bytes: number;
  kv_pool_tokens: number;
  max_context: number;
}

export interface Plan {
  parameters: number;
  /** How many ranks hold each cached value, on average. */
  kv_duplication: number;
  ranks: RankPlan[];
  memory?: MemoryFit;
}

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);
const valuesIn = ({ rows, columns }: WeightSlice) => rows.count * columns.count;

/** A layer's experts are alike, so one stands for all: listing 15,000 on each of 128 ranks would take seconds. */
function measureWeights(config: ModelConfig, shard: Shard, measure: (slices: WeightSlice[]) => number): number {
  const withOneExpert = ({ attention, mlp }: LayerConfig) => ({
    attention,
    mlp: mlp.kind === "experts" ? { ...mlp, experts: 1 } : mlp,
  });
  const model = modelSlices({ ...config, layers: config.layers.map(withOneExpert) }, shard);
  const otherExperts = config.layers.map(({ mlp }, layer) => {
    if (mlp.kind === "dense") return 0;
    return (mlp.experts - 1) * measure(listSlices({ ...model.layers[layer].mlp.slices, shared: undefined }));
  });
  return measure(listSlices(model)) + sum(otherExperts);
}

/** Whole tensors, since no slice covers the key biases that latent attention drops. */
function countParameters(slices: WeightSlice[]): number {
  const shapes = new Map(slices.map(({ name, shape }) => [name, shape]));
  return sum([...shapes.values()].map((shape) => shape.reduce((product, size) => product * size)));
}

function planRank({ config, bytesPerValue }: Description, shard: Shard, type: PoolType): RankPlan {
  const layerBytes = kvBytesPerToken(config, shard, type);
  const streamBytes = streamBytesPerToken(config, shard, type);
  const contextBytes = cacheGroups(config).flatMap(({ window = config.contextLength, layers }) =>
    layers.map((layer) => window * streamBytes[layer]),
  );
  return {
    query_heads: indicesOf(shard.queryHeads),
    cache_heads: indicesOf(shard.cacheHeads),
    weight_bytes: measureWeights(config, shard, (slices) =>
      sum(slices.map((slice) => Math.ceil(valuesIn(slice) * bytesPerValue(slice.name)))),
    ),
    kv_bytes_per_token_per_layer: sum(layerBytes) / layerBytes.length,
    kv_bytes_per_token: sum(layerBytes),
    kv_bytes_per_context: sum(contextBytes),
    state_bytes_per_sequence: stateBytes(config, shard, type) || undefined,
  };
}

/** Counts blocks as the server does: every rank holds the same number, so the tightest one decides. */
function fitInMemory(config: ModelConfig, ranks: RankPlan[], memory: number, flags: PlanFlags): MemoryFit {
  const geometry = new BlockGeometry({
    ...flags,
    blockSize: blockSizeFor(config, flags.blockSize),
    groups: cacheGroups(config),
  });
  const blockBytes = (rank: RankPlan) => rank.kv_bytes_per_token * geometry.blockTokens;
  const roomOf = (rank: RankPlan) => memory - rank.weight_bytes - (rank.state_bytes_per_sequence ?? 0);
  const blocksOf = (rank: RankPlan) => Math.max(0, Math.floor(roomOf(rank) / blockBytes(rank)));
  const blocks = Math.min(...ranks.map(blocksOf));
  return {
    kv_pool_bytes: blocks * Math.max(...ranks.map(blockBytes)),
    kv_pool_tokens: blocks * geometry.blockTokens,
    max_context: geometry.longestFit(blocks, config.contextLength + 1),
  };
}

export function planModel(description: Description, flags: PlanFlags): Plan {
  const { config } = description;
  const type = poolTypeOf(precisionOf(flags));
  const shards = planShards(config, flags.tensorParallelSize, flags.decodeContextParallelSize, flags.deterministic);
  checkSharedPool(config, shards);
  const ranks = shards.map((shard) => planRank(description, shard, type));
  const [whole] = planShards(config, 1);
  return {
    parameters: measureWeights(config, whole, countParameters),
    kv_duplication: sum(ranks.map((rank) => rank.kv_bytes_per_token)) / sum(kvBytesPerToken(config, whole, type)),
    ranks,
    memory: flags.memory === undefined ? undefined : fitInMemory(config, ranks, flags.memory, flags),
  };
}
