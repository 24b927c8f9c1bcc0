import {
  type AttentionPlace,
  byCacheHead,
  byQueryHead,
  type GroupedSlices,
  groupedSlices,
  outputSlices,
} from "../attention-weights.ts";
import { indicesOf } from "../shard-plan.ts";
import { scaled, splitByOutputs, unsplit, vector, type WeightSlice, whole } from "../slices.ts";
import {
  type ArchitectureConfig,
  type DeltaNetAttention,
  type EvictingAttention,
  type NativeSparseAttention,
  SCORER,
  type SummarisedAttention,
  scorerWidths,
  type ThresholdedAttention,
} from "./config.ts";

function keyValueSlices(place: AttentionPlace, branch: string, headSize: number) {
  return {
    key: byCacheHead(place, `k${branch}_proj`, headSize, false),
    value: byCacheHead(place, `v${branch}_proj`, headSize, false),
  };
}

function compressorSlices(prefix: string, block: number, headSize: number, mlpSize: number) {
  const position: WeightSlice = {
    name: `${prefix}.position`,
    shape: [block, headSize],
    rows: whole(block),
    columns: whole(headSize),
  };
  return {
    position,
    up: unsplit(`${prefix}.up_proj`, [mlpSize, block * headSize], true),
    down: unsplit(`${prefix}.down_proj`, [headSize, mlpSize], false),
  };
}

function nativeSparseSlices(place: AttentionPlace, attention: NativeSparseAttention) {
  const { headSize, sharedKv, gateBias, outputBias } = attention;
  const { block, mlpSize } = attention.compression;
  const compressor = (name: string) =>
    mlpSize ? compressorSlices(`${place.prefix}.${name}_compressor`, block, headSize, mlpSize) : undefined;
  return {
    query: byQueryHead(place, "q_proj", headSize, false),
    gates: byQueryHead(place, "gate_proj", 3, gateBias),
    /** In the order of the layer's streams. */
    branches: (sharedKv ? [""] : ["", "_win", "_cmp"]).map((branch) => keyValueSlices(place, branch, headSize)),
    keyCompressor: compressor("k"),
    valueCompressor: compressor("v"),
    output: outputSlices(place, headSize, outputBias),
  };
}

function evictingSlices(place: AttentionPlace, { headSize, outputBias }: EvictingAttention) {
  const { config, shard, prefix } = place;
  const widths = scorerWidths(headSize);
  const forEachHead = (name: string, outputs: number, inputs: number) =>
    indicesOf(shard.cacheHeads).map((head) =>
      splitByOutputs(
        `${prefix}.scorer.${name}`,
        [config.cacheHeads * outputs, inputs],
        { start: head * outputs, count: outputs },
        true,
      ),
    );
  return {
    query: byQueryHead(place, "q_proj", headSize, false),
    ...keyValueSlices(place, "", headSize),
    scorer: {
      convolutions: [1, 2, 3].map((depth) =>
        forEachHead(`conv${depth}`, widths[depth], SCORER.taps * widths[depth - 1]),
      ),
      score: forEachHead("score", 1, widths[3]),
    },
    output: outputSlices(place, headSize, outputBias),
  };
}

function deltaNetSlices(place: AttentionPlace, attention: DeltaNetAttention) {
  const { config, shard, prefix } = place;
  const { headSize, valueSize, convolutionWidth, outputBias } = attention;
  const perHead = (name: string) => vector(`${prefix}.${name}`, config.queryHeads, shard.queryHeads);
  const convolved = (name: string, size: number) => {
    const filter: WeightSlice = {
      name: `${prefix}.${name}_conv`,
      shape: [convolutionWidth, config.queryHeads * size],
      rows: whole(convolutionWidth),
      columns: scaled(shard.queryHeads, size),
    };
    return { projection: byQueryHead(place, `${name}_proj`, size, false), filter };
  };
  return {
    convolved: [convolved("q", headSize), convolved("k", headSize), convolved("v", valueSize)],
    decay: { ...byQueryHead(place, "a_proj", 1, false), bias: perHead("dt_bias") },
    logRates: perHead("A_log"),
    strength: byQueryHead(place, "b_proj", 1, false),
    gate: byQueryHead(place, "g_proj", valueSize, false),
    norm: vector(`${prefix}.o_norm.weight`, valueSize),
    output: outputSlices(place, valueSize, outputBias),
  };
}

function thresholdedSlices(place: AttentionPlace, { headSize, views, outputBias }: ThresholdedAttention) {
  return {
    query: byQueryHead(place, "q_proj", views * headSize, false),
    key: byCacheHead(place, "k_proj", views * headSize, false),
    value: byCacheHead(place, "v_proj", headSize, false),
    inhibition: views > 1 ? vector(`${place.prefix}.inhibition`, 1) : undefined,
    norm: vector(`${place.prefix}.o_norm.weight`, headSize),
    output: outputSlices(place, headSize, outputBias),
  };
}

export type CompressorSlices = ReturnType<typeof compressorSlices>;
export type NativeSparseWeights = NativeSparseAttention & { slices: ReturnType<typeof nativeSparseSlices> };
export type EvictingWeights = EvictingAttention & { slices: ReturnType<typeof evictingSlices> };
export type DeltaNetWeights = DeltaNetAttention & { slices: ReturnType<typeof deltaNetSlices> };
export type ThresholdedWeights = ThresholdedAttention & { slices: ReturnType<typeof thresholdedSlices> };
export type SummarisedWeights = SummarisedAttention & { slices: GroupedSlices };

export type ArchitectureWeights =
  NativeSparseWeights | EvictingWeights | DeltaNetWeights | ThresholdedWeights | SummarisedWeights;

export function architectureWeights(place: AttentionPlace, attention: ArchitectureConfig): ArchitectureWeights {
  switch (attention.kind) {
    case "native_sparse":
      return { ...attention, slices: nativeSparseSlices(place, attention) };
    case "evicting":
      return { ...attention, slices: evictingSlices(place, attention) };
    case "delta_net":
      return { ...attention, slices: deltaNetSlices(place, attention) };
    case "thresholded":
      return { ...attention, slices: thresholdedSlices(place, attention) };
    case "summarised":
      return { ...attention, slices: groupedSlices(place, { ...attention, kind: "grouped" }) };
  }
}
