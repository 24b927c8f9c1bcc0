import { Settings } from "../checkpoint/settings.ts";
import type { ModelConfig } from "../model/config.ts";
import {
  DECODER_MODULES,
  type Decoder,
  decoderFromConfig,
  decoderFromGguf,
  MOST_LAYERS,
  withLayers,
} from "./decoder.ts";
import type { Family } from "./family.ts";
import { evenSize, groupedAttention, groupedFromGguf, HEAD_NORM_MODULES } from "./grouped.ts";
import { scaledRope } from "./rope.ts";
import { DEFAULT_WINDOW, slidingLayers, windowOf } from "./windows.ts";

const DEFAULTS = {
  contextLength: 131_072,
  vocabularySize: 262_208,
  queryHeads: 8,
  cacheHeads: 4,
  tiedEmbeddings: true,
  activation: "gelu",
} as const;
const GLOBAL_BASE = 1_000_000;
const LOCAL_BASE = 10_000;
const LAYERS_OF_27B = 62;

function asGemma(decoder: Decoder, normOffset: number): Decoder {
  const embeddingScale = Math.sqrt(decoder.hiddenSize);
  return { ...decoder, activation: "gelu", normOffset, outputNorms: true, embeddingScale };
}

/** The last layer of each period sees the whole context. */
function slidingByPeriod(settings: Settings, key: string): (layer: number) => boolean {
  const period = settings.integer(key, 1, MOST_LAYERS, 6);
  return (layer) => (layer + 1) % period !== 0;
}

function fromTextConfig(settings: Settings): ModelConfig {
  if (settings.flag("use_bidirectional_attention", false)) {
    throw settings.error("use_bidirectional_attention is true: only causal language models can be served");
  }
  const decoder = asGemma(decoderFromConfig("gemma3", settings, DEFAULTS), 1);
  const headSize = evenSize(settings, "head_dim", 256);
  const byLayerType = settings.section("rope_parameters");
  if (byLayerType.has("rope_type") || byLayerType.has("rope_theta")) {
    throw settings.error("Gemma 3's rope_parameters must hold full_attention and sliding_attention");
  }
  const attentionOf = (layerType: string, scaling: Settings | undefined, olderBase: number) => {
    const parameters = byLayerType.section(layerType);
    const rope = scaledRope(scaling ?? parameters, parameters.positive("rope_theta", olderBase), headSize);
    const scale = settings.positive("query_pre_attn_scalar", 256) ** -0.5;
    return { ...groupedAttention(headSize, rope, settings.flag("attention_bias", false)), scale, headNorms: true };
  };
  const olderScaling = settings.has("rope_scaling") ? settings.section("rope_scaling") : undefined;
  const global = attentionOf("full_attention", olderScaling, settings.positive("rope_theta", GLOBAL_BASE));
  const local = attentionOf("sliding_attention", undefined, settings.positive("rope_local_base_freq", LOCAL_BASE));
  const window = windowOf(settings, "sliding_window", decoder, DEFAULT_WINDOW);
  const slides = slidingLayers(settings, decoder, slidingByPeriod(settings, "sliding_window_pattern"));
  return withLayers(decoder, (layer) => (slides(layer) ? { ...local, window } : global));
}

export const gemma3: Family = {
  modelType: "gemma3_text",
  fromConfig: fromTextConfig,

  gguf: {
    architecture: "gemma3",
    modules: new Map([
      ...DECODER_MODULES,
      ...HEAD_NORM_MODULES,
      ["blk.N.post_attention_norm", "model.layers.N.post_attention_layernorm"],
      ["blk.N.ffn_norm", "model.layers.N.pre_feedforward_layernorm"],
      ["blk.N.post_ffw_norm", "model.layers.N.post_feedforward_layernorm"],
    ]),
    read(model) {
      const { settings } = model;
      // Conversion has added 1 to the norms' gains.
      const decoder = asGemma(decoderFromGguf("gemma3", model), 0);
      const plain = groupedFromGguf(model, decoder, "halves");
      // The file lacks query_pre_attn_scalar, which is the head size in all but the 27B model.
      const scalar = decoder.layerCount === LAYERS_OF_27B ? decoder.hiddenSize / decoder.queryHeads : plain.headSize;
      const global = { ...plain, scale: scalar ** -0.5, headNorms: true };
      if (!settings.get("attention.sliding_window")) return withLayers(decoder, () => global);
      const unscaled = new Settings(settings.file, {});
      const rope = scaledRope(unscaled, settings.positive("rope.freq_base_swa", LOCAL_BASE), plain.headSize);
      const local = { ...global, rope, window: windowOf(settings, "attention.sliding_window", decoder) };
      const slides = slidingByPeriod(settings, "attention.sliding_window_pattern");
      return withLayers(decoder, (layer) => (slides(layer) ? local : global));
    },
  },
};

/** Only the language model is served. */
export const gemma3Multimodal: Family = {
  modelType: "gemma3",
  fromConfig: (settings) => fromTextConfig(settings.section("text_config")),
  unpack([name, tensor]) {
    if (/^(model\.)?(vision_tower|multi_modal_projector)\./.test(name)) return [];
    return [[name.replace(/^language_model\./, "").replace(/^model\.language_model\./, "model."), tensor]];
  },
};
