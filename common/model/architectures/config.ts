// The kinds of layer that a model must be trained with. Each decides for itself what it keeps and what it reads.
import type { AttentionConfig, CommonAttention, GroupedAttention, ModelConfig } from "../config.ts";

/** NSA: gates weigh three attentions, over compressed blocks, over selected blocks and over a window. */
export interface NativeSparseAttention extends CommonAttention {
  kind: "native_sparse";
  headSize: number;
  /** A compressed entry stands for `block` tokens, and one starts every `stride`. Without `mlpSize` it is their mean. */
  compression: { block: number; stride: number; mlpSize?: number };
  /** `count` includes the blocks that are always read. */
  selection: { block: number; count: number };
  localWindow: number;
  /** One key and value serve all three branches. */
  sharedKv: boolean;
  gateBias: boolean;
}

/** LTE: a token that leaves the window stays only if a small network scores it highly. */
export interface EvictingAttention extends CommonAttention {
  kind: "evicting";
  headSize: number;
  window: number;
  sinks: number;
  /** Of the store beyond the window, sinks included. */
  capacity: number;
}

/** Gated DeltaNet: each query head has a matrix of state, and no cache. */
export interface DeltaNetAttention extends CommonAttention {
  kind: "delta_net";
  /** Of a query or key. */
  headSize: number;
  valueSize: number;
  convolutionWidth: number;
  normEpsilon: number;
}

/** TDA, or with one view TRA. */
export interface ThresholdedAttention extends CommonAttention {
  kind: "thresholded";
  headSize: number;
  views: number;
  power: number;
  beta: number;
  kappa: number;
  normEpsilon: number;
}

/** HASA: before its tail, a prompt's tokens read their own segment and one summary of those before it. */
export interface SummarisedAttention extends Omit<GroupedAttention, "kind"> {
  kind: "summarised";
  segment: number;
  tail: number;
}

export type ArchitectureConfig =
  NativeSparseAttention | EvictingAttention | DeltaNetAttention | ThresholdedAttention | SummarisedAttention;

/** By the names in their papers. */
const NAMES: Record<ArchitectureConfig["kind"], string> = {
  native_sparse: "NSA",
  evicting: "LTE",
  delta_net: "Gated DeltaNet",
  thresholded: "TDA",
  summarised: "HASA",
};

export const ARCHITECTURE_KINDS = Object.keys(NAMES) as ArchitectureConfig["kind"][];

const isArchitecture = (attention: AttentionConfig): attention is ArchitectureConfig =>
  Object.hasOwn(NAMES, attention.kind);

/** The name of the model's first such layer that passes the test, if there is one. */
export function architectureOf(
  { layers }: ModelConfig,
  test: (attention: ArchitectureConfig) => boolean = () => true,
): string | undefined {
  const found = layers.map(({ attention }) => attention).find((it) => isArchitecture(it) && test(it));
  return found && NAMES[found.kind as ArchitectureConfig["kind"]];
}

/** The first block, the query's own and the one before it. */
export const FORCED_BLOCKS = 3;

/** LTE's scorer is three convolutions, which together reach this many tokens to either side. */
export const SCORER = { taps: 3, dilation: 2, reach: 6 };

/** The channels of the scorer's input and of each convolution. */
export const scorerWidths = (headSize: number) => [2 * headSize, headSize, headSize / 2, headSize / 4];
