// "EL-Attention: Memory Efficient Lossless Attention for Generation". It changes no weight, only what is cached, so it is
// a second description of the same checkpoint: one with a single cache head, whose entry is the layer's input.
import type { Checkpoint } from "../checkpoint/checkpoint.ts";
import { UserError } from "../errors.ts";
import { type AttentionConfig, type GroupedAttention, type ModelConfig, rotarySize } from "./config.ts";
import { planShards } from "./shard-plan.ts";

export const EL_ATTENTION_MODES = ["auto", "on", "off"] as const;

export interface ElAttentionOptions {
  elAttention?: (typeof EL_ATTENTION_MODES)[number];
}

interface Placement {
  tensorParallelSize: number;
  decodeContextParallelSize: number;
  deterministic?: boolean;
}

export const usesElAttention = ({ layers }: ModelConfig) => layers[0].attention.kind === "input";

/** Why a layer's keys are not an affine function of its input. */
function obstacleIn(attention: AttentionConfig): string | undefined {
  if (attention.kind !== "grouped") return `${attention.kind} attention, not plain keys and values`;
  const found = [attention.headNorms && "a norm on each key", rotarySize(attention) > 0 && "RoPE"].filter(Boolean);
  if (found.length === 0) return undefined;
  return `${found.join(" and ")}, so its key projection cannot be moved to the queries`;
}

export function withElAttention(config: ModelConfig): ModelConfig {
  const layers = config.layers.map(({ attention, mlp }) => {
    const obstacle = obstacleIn(attention);
    if (obstacle) throw new UserError(`--el-attention on cannot serve this ${config.family} model: it has ${obstacle}`);
    return {
      attention: { ...(attention as GroupedAttention), kind: "input" as const, keyHeads: config.cacheHeads },
      mlp,
    };
  });
  return { ...config, cacheHeads: 1, layers };
}

/** The config as its checkpoint states it. */
export function withoutElAttention(config: ModelConfig): ModelConfig {
  let { cacheHeads } = config;
  const layers = config.layers.map((layer) => {
    if (layer.attention.kind !== "input") return layer;
    const { keyHeads, ...attention } = layer.attention;
    cacheHeads = keyHeads;
    return { ...layer, attention: { ...attention, kind: "grouped" as const } };
  });
  return { ...config, cacheHeads, layers };
}

function savesMemory(config: ModelConfig, placement: Placement): boolean {
  // The two forms round differently, so a choice by the count of ranks would change a deterministic server's bits.
  if (placement.deterministic || config.layers.some(({ attention }) => obstacleIn(attention))) return false;
  const fewestHeads = Math.min(
    ...planShards(config, placement.tensorParallelSize).map((shard) => shard.cacheHeads.count),
  );
  const inputWidth = config.hiddenSize / placement.decodeContextParallelSize;
  return config.layers.every(
    ({ attention }) => inputWidth < 2 * fewestHeads * (attention as GroupedAttention).headSize,
  );
}

/** The model as `--el-attention` asks for it. */
export function chooseElAttention<Model extends Pick<Checkpoint, "config">>(
  model: Model,
  { elAttention = "off", ...placement }: ElAttentionOptions & Placement,
): Model {
  const chosen = elAttention === "auto" ? savesMemory(model.config, placement) : elAttention === "on";
  return chosen ? { ...model, config: withElAttention(model.config) } : model;
}
