import type { ArchitectureConfig } from "./architectures/config.ts";

export interface RopeConfig {
  /**
   * Radians per position for each rotated pair, rounded to float32: one list for all heads, or one per cache head.
   */
  frequencies: number[][];
  /** Channel m pairs with m + 1 (interleaved) or with m + half the rotated width. */
  pairing: "interleaved" | "halves";
  /** Multiplies the cosines and sines, as YaRN asks. */
  amplitude: number;
}

export const NO_ROPE: RopeConfig = { frequencies: [[]], pairing: "halves", amplitude: 1 };

export interface CommonAttention {
  /** Multiplies the logits. */
  scale: number;
  rope: RopeConfig;
  /** A token sees this many of the latest, itself included. */
  window?: number;
  outputBias: boolean;
}

/** MHA, GQA and MQA. */
export interface GroupedAttention extends CommonAttention {
  kind: "grouped";
  headSize: number;
  /** On the query, key and value projections. */
  bias: boolean;
  /** Each query and key head is normed before RoPE. */
  headNorms: boolean;
  /** Native MEA: each key and value head is a mix of all the stored ones, and each head's output is normed. */
  composed?: { normEpsilon: number; normPerHead: boolean };
}

/** EL-attention: grouped attention of `keyHeads` key-value heads that caches its input instead. See el-attention.ts. */
export interface InputAttention extends Omit<GroupedAttention, "kind"> {
  kind: "input";
  keyHeads: number;
}

/** GTA: one state is the value and, but for the rotated part, the key. */
export interface TiedAttention extends CommonAttention {
  kind: "tied";
  headSize: number;
  /** Each cache head has a rotary key of its own, rather than all sharing one. */
  privateRotaryKeys: boolean;
  /** On the query and state projections. */
  bias: boolean;
  rotaryBias: boolean;
}

/** MLA, GLA and GLA_q: each query head projects its key and value from its group's latent. */
export interface LatentAttention extends CommonAttention {
  kind: "latent";
  /** Of one cache head. */
  latentSize: number;
  /** The part of a query or key head that RoPE leaves alone. It may be 0. */
  unrotatedSize: number;
  valueSize: number;
  privateRotaryKeys: boolean;
  latentNorm: boolean;
  /** Queries pass through a normed latent of this size. GLA_q cuts it into one slice per cache head. */
  queryLatent?: { size: number; sliced: boolean };
  /** On the projections down to the latents. */
  downBias: boolean;
  /** On the projections to queries, keys and values. */
  upBias: boolean;
  /** Whose tensor names the checkpoint has. `deepseek-split` stores the key up-projection apart, transposed. */
  layout: "gla" | "deepseek" | "deepseek-split";
}

/** MEA's compression: each of the model's cache heads is a fixed mix of fewer, virtual ones. */
export interface VirtualAttention extends CommonAttention {
  kind: "virtual";
  headSize: number;
  keyHeads: number;
  valueHeads: number;
  bias: boolean;
}

export type AttentionConfig =
  GroupedAttention | InputAttention | TiedAttention | LatentAttention | VirtualAttention | ArchitectureConfig;

export interface DenseMlp {
  kind: "dense";
  size: number;
  bias: boolean;
  /** The activation acts on the one projection up. */
  ungated?: boolean;
}

/** How a token chooses its experts. */
export interface Routing {
  chosen: number;
  scoring: "softmax" | "sigmoid";
  /** A stored bias is added to the scores for choosing, but not for weighing. */
  choiceBias: boolean;
  /** Experts are chosen from the best `keptGroups` of `groups`, each ranked by the sum of its best few scores. */
  groups: number;
  keptGroups: number;
  scoresPerGroup: 1 | 2;
  /** The chosen experts' weights are scaled to sum to 1, before `factor`. */
  normalize: boolean;
  factor: number;
}

export interface ExpertMlp {
  kind: "experts";
  experts: number;
  expertSize: number;
  /** Of the MLP that every token passes through besides. It may be 0. */
  sharedSize: number;
  routing: Routing;
}

export interface LayerConfig {
  attention: AttentionConfig;
  mlp: DenseMlp | ExpertMlp;
}

/** A decoder, whatever family or file format it came from. */
export interface ModelConfig {
  family: string;
  vocabularySize: number;
  hiddenSize: number;
  queryHeads: number;
  cacheHeads: number;
  layers: LayerConfig[];
  contextLength: number;
  activation: "silu" | "gelu";
  normEpsilon: number;
  /** Added to every stored norm gain. */
  normOffset: number;
  /** The output of each attention and MLP is normed too, before it joins the residual stream. */
  outputNorms: boolean;
  /** The stream's norms subtract the mean and add a bias. Otherwise they are RMSNorms. */
  layerNorms?: boolean;
  /** A stored row for each position of the context is added to the embedding. */
  learnedPositions?: boolean;
  embeddingScale: number;
  tiedEmbeddings: boolean;
}

export function rotarySize({ rope }: AttentionConfig): number {
  return 2 * rope.frequencies[0].length;
}
