import type { Settings } from "../checkpoint/settings.ts";
import type { LatentAttention, ModelConfig } from "../model/config.ts";
import {
  DECODER_MODULES,
  decoderFromConfig,
  decoderFromGguf,
  MOST_LAYERS,
  WIDEST_HEAD,
  WIDEST_MATRIX,
  withLayers,
} from "./decoder.ts";
import { EXPERT_MODULES, expertsFromConfig, expertsFromGguf, unstackExperts } from "./experts.ts";
import type { Family, GgufModel, Unpack } from "./family.ts";
import { evenSize } from "./grouped.ts";
import { ropeFromConfig, ropeFromGguf, scalingFromConfig, scalingFromGguf } from "./rope.ts";
import { yarnLogitFactor } from "./yarn.ts";

/** The model code ignores rms_norm_eps in its two latent norms. */
const LATENT_NORM_EPSILON = 1e-6;
const MLA = { kind: "latent", privateRotaryKeys: false, latentNorm: true, upBias: false } as const;

/** Each version's routing, which a config need not state. */
const V2_ROUTING = { scoring_func: "softmax", topk_method: "greedy", routed_scaling_factor: 1 };
const V3_ROUTING = {
  scoring_func: "sigmoid",
  topk_method: "noaux_tc",
  routed_scaling_factor: 2.5,
  norm_topk_prob: true,
};

const queryLatentOf = (size: number) => (size > 0 ? { size, sliced: false } : undefined);

function fromConfig(family: string, settings: Settings): ModelConfig {
  const decoder = { ...decoderFromConfig(family, settings, { contextLength: 4096 }), cacheHeads: 1 };
  if (decoder.normEpsilon !== LATENT_NORM_EPSILON) {
    throw settings.error(`rms_norm_eps ${decoder.normEpsilon} is not supported: it must equal the latent norms' 1e-6`);
  }
  const rotarySize = evenSize(settings, "qk_rope_head_dim", 64);
  const unrotatedSize = settings.integer("qk_nope_head_dim", 0, WIDEST_HEAD, 128);
  const bias = settings.flag("attention_bias", false);
  const pairing = settings.flag("rope_interleave", true) ? "interleaved" : "halves";
  const attention: LatentAttention = {
    ...MLA,
    scale: (unrotatedSize + rotarySize) ** -0.5 * yarnLogitFactor(scalingFromConfig(settings)),
    rope: { ...ropeFromConfig(settings, rotarySize), pairing },
    latentSize: settings.integer("kv_lora_rank", 1, WIDEST_HEAD, 512),
    unrotatedSize,
    valueSize: settings.integer("v_head_dim", 1, WIDEST_HEAD, 128),
    queryLatent: queryLatentOf(
      settings.isNull("q_lora_rank") ? 0 : settings.integer("q_lora_rank", 0, WIDEST_MATRIX, 1536),
    ),
    downBias: bias,
    outputBias: bias,
    layout: "deepseek",
  };
  if (!settings.has("n_routed_experts")) return withLayers(decoder, () => attention);
  const denseLayers = settings.integer("first_k_dense_replace", 0, MOST_LAYERS);
  const period = settings.integer("moe_layer_freq", 1, MOST_LAYERS, 1);
  return withLayers(
    decoder,
    () => attention,
    (layer) => (layer >= denseLayers && layer % period === 0 ? expertsFromConfig(settings) : decoder.mlp),
  );
}

function fromGguf(model: GgufModel): ModelConfig {
  const { settings, shapeOf } = model;
  if (settings.get("attention.temperature_scale")) throw settings.error("attention.temperature_scale is not supported");
  const stored = decoderFromGguf("deepseek2", model);
  const layerCount = stored.layerCount - settings.integer("nextn_predict_layers", 0, stored.layerCount - 1, 0);
  const decoder = { ...stored, layerCount, cacheHeads: 1 };
  // Newer files give the cached row's widths under the plain keys, and a head's under these.
  const suffix = settings.get("attention.key_length_mla") ? "_mla" : "";
  const rotarySize = evenSize(settings, "rope.dimension_count");
  const headSize = settings.integer(`attention.key_length${suffix}`, rotarySize + 1, WIDEST_HEAD);
  const attention: LatentAttention = {
    ...MLA,
    scale: headSize ** -0.5 * yarnLogitFactor(scalingFromGguf(settings)),
    rope: ropeFromGguf(model, rotarySize, "interleaved"),
    latentSize: settings.integer("attention.kv_lora_rank", 1, WIDEST_HEAD),
    unrotatedSize: headSize - rotarySize,
    valueSize: settings.integer(`attention.value_length${suffix}`, 1, WIDEST_HEAD),
    queryLatent: queryLatentOf(settings.integer("attention.q_lora_rank", 0, WIDEST_MATRIX, 0)),
    downBias: false,
    outputBias: false,
    layout: shapeOf("blk.0.attn_kv_b.weight") ? "deepseek" : "deepseek-split",
  };
  const denseLayers = settings.integer("leading_dense_block_count", 0, MOST_LAYERS, 0);
  return withLayers(
    decoder,
    () => attention,
    (layer) => (layer >= denseLayers ? expertsFromGguf(model, layer) : decoder.mlp),
  );
}

/** The layers for multi-token prediction follow the model's own, and are not served. */
function unpackWithout(predictionLayersKey: string): Unpack {
  return ([name, tensor], { layers }, settings) => {
    const layer = Number(/^(?:model\.layers|blk)\.(\d+)\./.exec(name)?.[1]);
    const predictionLayers = settings.integer(predictionLayersKey, 0, MOST_LAYERS, 0);
    if (layer >= layers.length && layer < layers.length + predictionLayers) return [];
    if (/\.[kv]_b_proj\.weight$/.test(name)) {
      // Some files hold the up-projections both whole and split.
      if ((layers[0].attention as LatentAttention).layout === "deepseek") return [];
      const [heads, rows, columns] = tensor.shape;
      if (tensor.shape.length === 3) return [[name, { ...tensor, shape: [heads * rows, columns] }]];
    }
    return unstackExperts([name, tensor]) ?? [[name.replace(/_bias\.bias$/, "_bias"), tensor]];
  };
}

export const deepseekV2: Family = {
  modelType: "deepseek_v2",
  fromConfig(given) {
    const settings = given.withFallbacks({ ...V2_ROUTING, first_k_dense_replace: 0 });
    // Implementations disagree on whether the factor applies to normalised weights.
    if (settings.flag("norm_topk_prob", false) && settings.positive("routed_scaling_factor") !== 1) {
      throw settings.error("norm_topk_prob with a routed_scaling_factor other than 1 is not supported in deepseek_v2");
    }
    return fromConfig("deepseek_v2", settings);
  },
  unpack: unpackWithout("num_nextn_predict_layers"),

  gguf: {
    architecture: "deepseek2",
    modules: new Map([
      ...DECODER_MODULES,
      ...EXPERT_MODULES,
      ["blk.N.attn_q_a", "model.layers.N.self_attn.q_a_proj"],
      ["blk.N.attn_q_a_norm", "model.layers.N.self_attn.q_a_layernorm"],
      ["blk.N.attn_q_b", "model.layers.N.self_attn.q_b_proj"],
      ["blk.N.attn_kv_a_mqa", "model.layers.N.self_attn.kv_a_proj_with_mqa"],
      ["blk.N.attn_kv_a_norm", "model.layers.N.self_attn.kv_a_layernorm"],
      ["blk.N.attn_kv_b", "model.layers.N.self_attn.kv_b_proj"],
      ["blk.N.attn_k_b", "model.layers.N.self_attn.k_b_proj"],
      ["blk.N.attn_v_b", "model.layers.N.self_attn.v_b_proj"],
    ]),
    read: fromGguf,
    unpack: unpackWithout("nextn_predict_layers"),
  },
};

/** Its GGUF files have V2's architecture. */
export const deepseekV3: Family = {
  modelType: "deepseek_v3",
  fromConfig: (settings) =>
    fromConfig("deepseek_v3", settings.withFallbacks({ ...V3_ROUTING, first_k_dense_replace: 3 })),
  unpack: deepseekV2.unpack,
};
