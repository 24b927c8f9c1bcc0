import {
  type AttentionPlace,
  type GroupedSlices,
  groupedSlices,
  type TiedSlices,
  tiedSlices,
  type VirtualSlices,
  virtualSlices,
} from "./attention-weights.ts";
import type {
  AttentionConfig,
  DenseMlp,
  ExpertMlp,
  GroupedAttention,
  LatentAttention,
  LayerConfig,
  ModelConfig,
  TiedAttention,
  VirtualAttention,
} from "./config.ts";
import { type LatentSlices, latentSlices } from "./latent-weights.ts";
import { type ExpertSlices, expertSlices, type MlpSlices, mlpSlices } from "./mlp-weights.ts";
import type { Shard } from "./shard-plan.ts";
import { splitByOutputs, vector, type WeightSlice } from "./slices.ts";

export type AttentionWeights =
  | (GroupedAttention & { slices: GroupedSlices })
  | (TiedAttention & { slices: TiedSlices })
  | (LatentAttention & { slices: LatentSlices })
  | (VirtualAttention & { slices: VirtualSlices });

export type MlpWeights = (DenseMlp & { slices: MlpSlices }) | (ExpertMlp & { slices: ExpertSlices });

export interface BranchNorms {
  input: WeightSlice;
  output?: WeightSlice;
}

export interface LayerSlices {
  attentionNorms: BranchNorms;
  attention: AttentionWeights;
  mlpNorms: BranchNorms;
  mlp: MlpWeights;
}

export interface ModelSlices {
  embedding: WeightSlice;
  layers: LayerSlices[];
  finalNorm: WeightSlice;
  /** Absent when the embedding serves as the head too. */
  head?: WeightSlice;
}

function attentionWeights(place: AttentionPlace, attention: AttentionConfig): AttentionWeights {
  switch (attention.kind) {
    case "grouped":
      return { ...attention, slices: groupedSlices(place, attention) };
    case "tied":
      return { ...attention, slices: tiedSlices(place, attention) };
    case "latent":
      return { ...attention, slices: latentSlices(place, attention) };
    case "virtual":
      return { ...attention, slices: virtualSlices(place, attention) };
  }
}

function layerSlices(config: ModelConfig, shard: Shard, { attention, mlp }: LayerConfig, prefix: string): LayerSlices {
  const norm = (name: string) => vector(`${prefix}.${name}_layernorm.weight`, config.hiddenSize);
  const { outputNorms } = config;
  return {
    attentionNorms: { input: norm("input"), output: outputNorms ? norm("post_attention") : undefined },
    attention: attentionWeights({ config, shard, prefix: `${prefix}.self_attn` }, attention),
    mlpNorms: outputNorms
      ? { input: norm("pre_feedforward"), output: norm("post_feedforward") }
      : { input: norm("post_attention") },
    mlp:
      mlp.kind === "dense"
        ? { ...mlp, slices: mlpSlices(config, shard, `${prefix}.mlp`, mlp.size, mlp.bias) }
        : { ...mlp, slices: expertSlices(config, shard, `${prefix}.mlp`, mlp) },
  };
}

/** The one list of a rank's weights: the loader, the shape check and `plan` all read it. */
export function modelSlices(config: ModelConfig, shard: Shard): ModelSlices {
  const byVocabulary = (name: string) =>
    splitByOutputs(name, [config.vocabularySize, config.hiddenSize], shard.vocabulary, false).weight;
  return {
    embedding: byVocabulary("model.embed_tokens"),
    layers: config.layers.map((layer, index) => layerSlices(config, shard, layer, `model.layers.${index}`)),
    finalNorm: vector("model.norm.weight", config.hiddenSize),
    head: config.tiedEmbeddings ? undefined : byVocabulary("lm_head"),
  };
}
