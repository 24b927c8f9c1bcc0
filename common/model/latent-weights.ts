import { type AttentionPlace, byQueryHead, outputSlices } from "./attention-weights.ts";
import { type LatentAttention, rotarySize } from "./config.ts";
import { indicesOf, type Range } from "./shard-plan.ts";
import { type LinearSlices, scaled, splitByOutputs, vector, type WeightSlice, whole } from "./slices.ts";

/** One query head's projections from its group's latent. */
export interface UpSlices {
  /** Its bias would shift a whole row of logits, so it is never read. */
  key?: WeightSlice;
  value: LinearSlices;
}

export interface LatentSlices {
  queryLatent?: { down: LinearSlices; norm: WeightSlice };
  /** One for all the rank's query heads or, in GLA_q, one for each cache head's. */
  queries: LinearSlices[];
  latent: LinearSlices;
  rotaryKey: LinearSlices;
  /** One for each cache head. */
  latentNorms?: WeightSlice[];
  up: UpSlices[];
  output: LinearSlices;
}

const GLA_NAMES = {
  queryDown: "W_dQ",
  queryNorm: "q_norm",
  queryUp: "W_uQ_rope",
  down: "W_dKV",
  norm: (cacheHead: number) => `kv_norm_${cacheHead + 1}`,
  up: (cacheHead: number) => `W_ukv_${cacheHead + 1}`,
};

const DEEPSEEK_NAMES: typeof GLA_NAMES = {
  queryDown: "q_a_proj",
  queryNorm: "q_a_layernorm",
  queryUp: "q_b_proj",
  down: "kv_a_proj_with_mqa",
  norm: () => "kv_a_layernorm",
  up: () => "kv_b_proj",
};

const namesOf = ({ layout }: LatentAttention) => (layout === "gla" ? GLA_NAMES : DEEPSEEK_NAMES);

function querySlices(place: AttentionPlace, attention: LatentAttention): Pick<LatentSlices, "queryLatent" | "queries"> {
  const { config, shard, prefix } = place;
  const { queryLatent, upBias } = attention;
  const headSize = attention.unrotatedSize + rotarySize(attention);
  if (!queryLatent) return { queries: [byQueryHead(place, "q_proj", headSize, upBias)] };

  const names = namesOf(attention);
  const { size, sliced } = queryLatent;
  const sliceSize = sliced ? size / config.cacheHeads : size;
  const own = sliced ? scaled(shard.cacheHeads, sliceSize) : whole(size);
  const parts = sliced ? shard.cacheHeads.count : 1;
  const headsPerPart = shard.queryHeads.count / parts;
  return {
    queryLatent: {
      down: splitByOutputs(`${prefix}.${names.queryDown}`, [size, config.hiddenSize], own, attention.downBias),
      norm: vector(`${prefix}.${names.queryNorm}.weight`, size, own),
    },
    queries: indicesOf(whole(parts)).map((part) => {
      const heads = { start: shard.queryHeads.start + part * headsPerPart, count: headsPerPart };
      const shape: [number, number] = [config.queryHeads * headSize, sliceSize];
      return splitByOutputs(`${prefix}.${names.queryUp}`, shape, scaled(heads, headSize), upBias);
    }),
  };
}

function upSlices({ config, prefix }: AttentionPlace, attention: LatentAttention, head: number): UpSlices {
  const { latentSize, unrotatedSize, valueSize } = attention;
  if (attention.layout === "deepseek-split") {
    const ofHead = (name: string, rows: number, columns: number) =>
      splitByOutputs(
        `${prefix}.${name}`,
        [config.queryHeads * rows, columns],
        { start: head * rows, count: rows },
        false,
      );
    return {
      key: ofHead("k_b_proj", latentSize, unrotatedSize).weight,
      value: ofHead("v_b_proj", valueSize, latentSize),
    };
  }
  const groupSize = config.queryHeads / config.cacheHeads;
  const name = `${prefix}.${namesOf(attention).up(Math.floor(head / groupSize))}`;
  const shape: [number, number] = [groupSize * (unrotatedSize + valueSize), latentSize];
  const start = (head % groupSize) * (unrotatedSize + valueSize);
  return {
    key: unrotatedSize > 0 ? splitByOutputs(name, shape, { start, count: unrotatedSize }, false).weight : undefined,
    value: splitByOutputs(name, shape, { start: start + unrotatedSize, count: valueSize }, attention.upBias),
  };
}

export function latentSlices(place: AttentionPlace, attention: LatentAttention): LatentSlices {
  const { config, shard, prefix } = place;
  const { latentSize, privateRotaryKeys } = attention;
  const names = namesOf(attention);

  // The latents, then the rotary keys.
  const latentRows = config.cacheHeads * latentSize;
  const rotaryRows = (privateRotaryKeys ? config.cacheHeads : 1) * rotarySize(attention);
  const ownRotary = privateRotaryKeys ? scaled(shard.cacheHeads, rotarySize(attention)) : whole(rotaryRows);
  const down = (rows: Range) =>
    splitByOutputs(`${prefix}.${names.down}`, [latentRows + rotaryRows, config.hiddenSize], rows, attention.downBias);

  return {
    ...querySlices(place, attention),
    latent: down(scaled(shard.cacheHeads, latentSize)),
    rotaryKey: down({ start: latentRows + ownRotary.start, count: ownRotary.count }),
    latentNorms: attention.latentNorm
      ? indicesOf(shard.cacheHeads).map((head) => vector(`${prefix}.${names.norm(head)}.weight`, latentSize))
      : undefined,
    up: indicesOf(shard.queryHeads).map((head) => upSlices(place, attention, head)),
    output: outputSlices(place, attention.valueSize, attention.outputBias),
  };
}
