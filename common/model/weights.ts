import type { ModelConfig } from "./config.ts";
import type { Range, Shard } from "./shard-plan.ts";

/** The part of one stored tensor that a rank loads. A vector is a single row. */
export interface WeightSlice {
  /** The Hugging Face name, to which other formats are mapped. */
  name: string;
  shape: number[];
  rows: Range;
  columns: Range;
}

export interface LinearSlices {
  weight: WeightSlice;
  bias?: WeightSlice;
}

export interface AttentionSlices {
  query: LinearSlices;
  key: LinearSlices;
  value: LinearSlices;
  output: LinearSlices;
}

export interface MlpSlices {
  gate: LinearSlices;
  up: LinearSlices;
  down: LinearSlices;
}

export interface LayerSlices {
  attentionNorm: WeightSlice;
  attention: AttentionSlices;
  mlpNorm: WeightSlice;
  mlp: MlpSlices;
}

export interface ModelSlices {
  embedding: WeightSlice;
  layers: LayerSlices[];
  finalNorm: WeightSlice;
  /** Absent when the embedding serves as the head too. */
  head?: WeightSlice;
}

const whole = (count: number): Range => ({ start: 0, count });
const scaled = ({ start, count }: Range, by: number): Range => ({ start: start * by, count: count * by });

function vector(name: string, size: number, columns = whole(size)): WeightSlice {
  return { name, shape: [size], rows: whole(1), columns };
}

function splitByOutputs(name: string, shape: [number, number], rows: Range, biased: boolean): LinearSlices {
  return {
    weight: { name: `${name}.weight`, shape, rows, columns: whole(shape[1]) },
    bias: biased ? vector(`${name}.bias`, shape[0], rows) : undefined,
  };
}

/** The ranks' results are summed, so only the rank with the first columns adds the bias. */
function splitByInputs(name: string, shape: [number, number], columns: Range, biased: boolean): LinearSlices {
  return {
    weight: { name: `${name}.weight`, shape, rows: whole(shape[0]), columns },
    bias: biased && columns.start === 0 ? vector(`${name}.bias`, shape[0]) : undefined,
  };
}

function layerSlices(config: ModelConfig, shard: Shard, prefix: string): LayerSlices {
  const { hiddenSize, headSize, mlpSize, attentionBias, mlpBias } = config;
  const querySize = config.queryHeads * headSize;
  const queries = scaled(shard.queryHeads, headSize);
  const cached = (name: string) =>
    splitByOutputs(name, [config.cacheHeads * headSize, hiddenSize], scaled(shard.cacheHeads, headSize), attentionBias);
  return {
    attentionNorm: vector(`${prefix}.input_layernorm.weight`, hiddenSize),
    attention: {
      query: splitByOutputs(`${prefix}.self_attn.q_proj`, [querySize, hiddenSize], queries, attentionBias),
      key: cached(`${prefix}.self_attn.k_proj`),
      value: cached(`${prefix}.self_attn.v_proj`),
      output: splitByInputs(`${prefix}.self_attn.o_proj`, [hiddenSize, querySize], queries, config.attentionOutputBias),
    },
    mlpNorm: vector(`${prefix}.post_attention_layernorm.weight`, hiddenSize),
    mlp: {
      gate: splitByOutputs(`${prefix}.mlp.gate_proj`, [mlpSize, hiddenSize], shard.mlp, mlpBias),
      up: splitByOutputs(`${prefix}.mlp.up_proj`, [mlpSize, hiddenSize], shard.mlp, mlpBias),
      down: splitByInputs(`${prefix}.mlp.down_proj`, [hiddenSize, mlpSize], shard.mlp, mlpBias),
    },
  };
}

/** The one list of a rank's weights: the loader, the shape check and `plan` all read it. */
export function modelSlices(config: ModelConfig, shard: Shard): ModelSlices {
  const byVocabulary = (name: string) =>
    splitByOutputs(name, [config.vocabularySize, config.hiddenSize], shard.vocabulary, false).weight;
  return {
    embedding: byVocabulary("model.embed_tokens"),
    layers: Array.from({ length: config.layerCount }, (_, layer) =>
      layerSlices(config, shard, `model.layers.${layer}`),
    ),
    finalNorm: vector("model.norm.weight", config.hiddenSize),
    head: config.tiedEmbeddings ? undefined : byVocabulary("lm_head"),
  };
}

export function listSlices(tree: object): WeightSlice[] {
  if ("shape" in tree) return [tree as WeightSlice];
  return Object.values(tree).flatMap((branch) => (branch && typeof branch === "object" ? listSlices(branch) : []));
}
