import {
  type GroupedAttention,
  type InputAttention,
  type ModelConfig,
  rotarySize,
  type TiedAttention,
  type VirtualAttention,
} from "./config.ts";
import type { Shard } from "./shard-plan.ts";
import {
  closingSlices,
  type LinearSlices,
  scaled,
  splitByOutputs,
  unsplit,
  vector,
  type WeightSlice,
} from "./slices.ts";

/** One layer's attention on one rank. Tensor names start with `prefix`. */
export interface AttentionPlace {
  config: ModelConfig;
  shard: Shard;
  prefix: string;
}

export interface GroupedSlices {
  query: LinearSlices;
  key: LinearSlices;
  value: LinearSlices;
  headNorms?: { query: WeightSlice; key: WeightSlice };
  composed?: ComposedSlices;
  output: LinearSlices;
}

export interface ComposedSlices {
  /** [stored heads, mixed heads] */
  keyMix: WeightSlice;
  valueMix: WeightSlice;
  outputNorm: WeightSlice;
}

export interface TiedSlices {
  query: LinearSlices;
  state: LinearSlices;
  rotaryKey: LinearSlices;
  output: LinearSlices;
}

export interface VirtualSlices extends GroupedSlices {
  /** [virtual heads, cache heads] */
  keyMix: WeightSlice;
  valueMix: WeightSlice;
}

export function byQueryHead(
  { config, shard, prefix }: AttentionPlace,
  name: string,
  size: number,
  biased: boolean,
): LinearSlices {
  const shape: [number, number] = [config.queryHeads * size, config.hiddenSize];
  return splitByOutputs(`${prefix}.${name}`, shape, scaled(shard.queryHeads, size), biased);
}

export function byCacheHead(
  { config, shard, prefix }: AttentionPlace,
  name: string,
  size: number,
  biased: boolean,
): LinearSlices {
  const shape: [number, number] = [config.cacheHeads * size, config.hiddenSize];
  return splitByOutputs(`${prefix}.${name}`, shape, scaled(shard.cacheHeads, size), biased);
}

export function outputSlices(
  { config, shard, prefix }: AttentionPlace,
  valueSize: number,
  biased: boolean,
): LinearSlices {
  const shape: [number, number] = [config.hiddenSize, config.queryHeads * valueSize];
  return closingSlices(shard, `${prefix}.o_proj`, shape, scaled(shard.queryHeads, valueSize), biased);
}

/** Each of a rank's heads is mixed from all the stored ones, so it reads those whole. */
function composedSlices(place: AttentionPlace, attention: GroupedAttention): GroupedSlices {
  const { config, shard, prefix } = place;
  const { headSize, composed } = attention;
  const heads = config.cacheHeads;
  const { keyMix, valueMix, ...projections } = virtualSlices(place, {
    ...attention,
    kind: "virtual",
    keyHeads: heads,
    valueHeads: heads,
  });
  const name = `${prefix}.o_norm.weight`;
  const outputNorm = composed?.normPerHead
    ? vector(name, config.queryHeads * headSize, scaled(shard.queryHeads, headSize))
    : vector(name, headSize);
  return { ...projections, composed: { keyMix, valueMix, outputNorm } };
}

export function groupedSlices(place: AttentionPlace, attention: GroupedAttention): GroupedSlices {
  if (attention.composed) return composedSlices(place, attention);
  const { headSize, bias } = attention;
  const norm = (name: string) => vector(`${place.prefix}.${name}.weight`, headSize);
  return {
    query: byQueryHead(place, "q_proj", headSize, bias),
    key: byCacheHead(place, "k_proj", headSize, bias),
    value: byCacheHead(place, "v_proj", headSize, bias),
    headNorms: attention.headNorms ? { query: norm("q_norm"), key: norm("k_norm") } : undefined,
    output: outputSlices(place, headSize, attention.outputBias),
  };
}

/** The grouped slices of the key-value heads that the rank's query heads read. */
export function inputSlices({ config, shard, prefix }: AttentionPlace, attention: InputAttention): GroupedSlices {
  const groupSize = config.queryHeads / attention.keyHeads;
  const start = Math.floor(shard.queryHeads.start / groupSize);
  const count = Math.ceil((shard.queryHeads.start + shard.queryHeads.count) / groupSize) - start;
  return groupedSlices(
    {
      config: { ...config, cacheHeads: attention.keyHeads },
      shard: { ...shard, cacheHeads: { start, count } },
      prefix,
    },
    { ...attention, kind: "grouped" },
  );
}

export function tiedSlices(place: AttentionPlace, attention: TiedAttention): TiedSlices {
  const { headSize, bias, rotaryBias } = attention;
  return {
    query: byQueryHead(place, "q_proj", headSize, bias),
    state: byCacheHead(place, "kv_proj", headSize, bias),
    rotaryKey: attention.privateRotaryKeys
      ? byCacheHead(place, "W_rope_k", rotarySize(attention), rotaryBias)
      : unsplit(`${place.prefix}.W_rope_k`, [rotarySize(attention), place.config.hiddenSize], rotaryBias),
    output: outputSlices(place, headSize, attention.outputBias),
  };
}

export function virtualSlices(place: AttentionPlace, attention: VirtualAttention): VirtualSlices {
  const { config, prefix } = place;
  const { headSize, keyHeads, valueHeads, bias } = attention;
  return {
    query: byQueryHead(place, "q_proj", headSize, bias),
    key: unsplit(`${prefix}.k_proj`, [keyHeads * headSize, config.hiddenSize], bias),
    value: unsplit(`${prefix}.v_proj`, [valueHeads * headSize, config.hiddenSize], bias),
    keyMix: unsplit(`${prefix}.k_mix`, [keyHeads, config.cacheHeads], false).weight,
    valueMix: unsplit(`${prefix}.v_mix`, [valueHeads, config.cacheHeads], false).weight,
    output: outputSlices(place, headSize, attention.outputBias),
  };
}
