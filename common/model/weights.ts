import { type ArchitectureWeights, architectureWeights } from "./architectures/weights.ts";
import {
  type AttentionPlace,
  type GroupedSlices,
  groupedSlices,
  inputSlices,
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
  InputAttention,
  LatentAttention,
  LayerConfig,
  ModelConfig,
  TiedAttention,
  VirtualAttention,
} from "./config.ts";
import { type LatentSlices, latentSlices } from "./latent-weights.ts";
import { type DenseSlices, denseSlices, type ExpertSlices, expertSlices } from "./mlp-weights.ts";
import type { Shard } from "./shard-plan.ts";
import { splitByOutputs, unsplit, vector, type WeightSlice } from "./slices.ts";

export type AttentionWeights =
  | (GroupedAttention & { slices: GroupedSlices })
  | (InputAttention & { slices: GroupedSlices })
  | (TiedAttention & { slices: TiedSlices })
  | (LatentAttention & { slices: LatentSlices })
  | (VirtualAttention & { slices: VirtualSlices })
  | ArchitectureWeights;

export type MlpWeights = (DenseMlp & { slices: DenseSlices }) | (ExpertMlp & { slices: ExpertSlices });

/** A norm of the residual stream. */
export interface NormSlices {
  gain: WeightSlice;
  /** Present in a LayerNorm. */
  bias?: WeightSlice;
}

export interface BranchNorms {
  input: NormSlices;
  output?: NormSlices;
}

export interface LayerSlices {
  attentionNorms: BranchNorms;
  attention: AttentionWeights;
  mlpNorms: BranchNorms;
  mlp: MlpWeights;
}

export interface ModelSlices {
  embedding: WeightSlice;
  positions?: WeightSlice;
  layers: LayerSlices[];
  finalNorm: NormSlices;
  /** Absent when the embedding serves as the head too. */
  head?: WeightSlice;
}

function attentionWeights(place: AttentionPlace, attention: AttentionConfig): AttentionWeights {
  switch (attention.kind) {
    case "grouped":
      return { ...attention, slices: groupedSlices(place, attention) };
    case "input":
      return { ...attention, slices: inputSlices(place, attention) };
    case "tied":
      return { ...attention, slices: tiedSlices(place, attention) };
    case "latent":
      return { ...attention, slices: latentSlices(place, attention) };
    case "virtual":
      return { ...attention, slices: virtualSlices(place, attention) };
    default:
      return architectureWeights(place, attention);
  }
}

function normSlices({ hiddenSize, layerNorms }: ModelConfig, name: string): NormSlices {
  return {
    gain: vector(`${name}.weight`, hiddenSize),
    bias: layerNorms ? vector(`${name}.bias`, hiddenSize) : undefined,
  };
}

function layerSlices(config: ModelConfig, shard: Shard, { attention, mlp }: LayerConfig, prefix: string): LayerSlices {
  const norm = (name: string) => normSlices(config, `${prefix}.${name}_layernorm`);
  const { outputNorms } = config;
  return {
    attentionNorms: { input: norm("input"), output: outputNorms ? norm("post_attention") : undefined },
    attention: attentionWeights({ config, shard, prefix: `${prefix}.self_attn` }, attention),
    mlpNorms: outputNorms
      ? { input: norm("pre_feedforward"), output: norm("post_feedforward") }
      : { input: norm("post_attention") },
    mlp:
      mlp.kind === "dense"
        ? { ...mlp, slices: denseSlices(config, shard, `${prefix}.mlp`, mlp) }
        : { ...mlp, slices: expertSlices(config, shard, `${prefix}.mlp`, mlp) },
  };
}

/** The one list of a rank's weights: the loader, the shape check and `plan` all read it. */
export function modelSlices(config: ModelConfig, shard: Shard): ModelSlices {
  const byVocabulary = (name: string) =>
    splitByOutputs(name, [config.vocabularySize, config.hiddenSize], shard.vocabulary, false).weight;
  return {
    embedding: byVocabulary("model.embed_tokens"),
    positions: config.learnedPositions
      ? unsplit("model.embed_positions", [config.contextLength, config.hiddenSize], false).weight
      : undefined,
    layers: config.layers.map((layer, index) => layerSlices(config, shard, layer, `model.layers.${index}`)),
    finalNorm: normSlices(config, "model.norm"),
    head: config.tiedEmbeddings ? undefined : byVocabulary("lm_head"),
  };
}
