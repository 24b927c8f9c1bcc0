// The keys and tensor names that decoders share outside attention. A family adds what is its own.
import { quoted, type Settings } from "../checkpoint/settings.ts";
import type { AttentionConfig, DenseMlp, LayerConfig, ModelConfig } from "../model/config.ts";
import type { GgufModel } from "./family.ts";
import { scalingFromConfig, scalingFromGguf } from "./rope.ts";
import { stretchedContext } from "./yarn.ts";

/** A model whose layers are yet to be described. */
export interface Decoder extends Omit<ModelConfig, "layers"> {
  layerCount: number;
  mlp: DenseMlp;
}

/** A family's defaults in transformers, where they are not Llama's. */
export interface DecoderDefaults {
  contextLength: number;
  vocabularySize?: number;
  queryHeads?: number;
  cacheHeads?: number;
  tiedEmbeddings?: boolean;
  activation?: ModelConfig["activation"];
}

// Far above any real model, and low enough that a damaged file cannot make us allocate without bound.
export const MOST_LAYERS = 1024;
export const MOST_HEADS = 4096;
export const WIDEST_HEAD = 4096;
export const WIDEST_MATRIX = 1 << 22;
export const LONGEST_CONTEXT = 1 << 30;

export const DECODER_MODULES: ReadonlyMap<string, string> = new Map([
  ["token_embd", "model.embed_tokens"],
  ["output_norm", "model.norm"],
  ["output", "lm_head"],
  ["blk.N.attn_norm", "model.layers.N.input_layernorm"],
  ["blk.N.attn_q", "model.layers.N.self_attn.q_proj"],
  ["blk.N.attn_k", "model.layers.N.self_attn.k_proj"],
  ["blk.N.attn_v", "model.layers.N.self_attn.v_proj"],
  ["blk.N.attn_output", "model.layers.N.self_attn.o_proj"],
  ["blk.N.ffn_norm", "model.layers.N.post_attention_layernorm"],
  ["blk.N.ffn_gate", "model.layers.N.mlp.gate_proj"],
  ["blk.N.ffn_up", "model.layers.N.mlp.up_proj"],
  ["blk.N.ffn_down", "model.layers.N.mlp.down_proj"],
]);

const CONFIG_KEYS = {
  vocabularySize: "vocab_size",
  hiddenSize: "hidden_size",
  layerCount: "num_hidden_layers",
  queryHeads: "num_attention_heads",
  cacheHeads: "num_key_value_heads",
  mlpSize: "intermediate_size",
  contextLength: "max_position_embeddings",
};

const GGUF_KEYS: typeof CONFIG_KEYS = {
  vocabularySize: "vocab_size",
  hiddenSize: "embedding_length",
  layerCount: "block_count",
  queryHeads: "attention.head_count",
  cacheHeads: "attention.head_count_kv",
  mlpSize: "feed_forward_length",
  contextLength: "context_length",
};

const ACTIVATIONS = {
  silu: { key: "hidden_act", names: ["silu", "swish"] },
  gelu: { key: "hidden_activation", names: ["gelu_pytorch_tanh", "gelu_new"] },
};

export const PLAIN_STREAM = { normOffset: 0, outputNorms: false, embeddingScale: 1 };

type Size = keyof typeof CONFIG_KEYS;

function readSizes(settings: Settings, keys: typeof CONFIG_KEYS, fallbacks: Partial<Record<Size, number>>) {
  const read = (size: Size, limit: number, fallback?: number) =>
    settings.integer(keys[size], 1, limit, fallbacks[size] ?? fallback);
  const queryHeads = read("queryHeads", MOST_HEADS);
  const cacheHeads = read("cacheHeads", MOST_HEADS, queryHeads);
  if (queryHeads % cacheHeads !== 0) {
    throw settings.error(`${queryHeads} query heads cannot be shared evenly among ${cacheHeads} key-value heads`);
  }
  return {
    vocabularySize: read("vocabularySize", WIDEST_MATRIX),
    hiddenSize: read("hiddenSize", WIDEST_MATRIX),
    layerCount: read("layerCount", MOST_LAYERS),
    queryHeads,
    cacheHeads,
    mlpSize: read("mlpSize", WIDEST_MATRIX),
    contextLength: read("contextLength", LONGEST_CONTEXT),
  };
}

function refuseSoftCapping(settings: Settings): void {
  const key = ["attn_logit_softcapping", "final_logit_softcapping"].find((name) => settings.get(name));
  if (key) throw settings.error(`${key} ${quoted(settings.get(key))} is not supported`);
}

function withYarnContext(contextLength: number, scaling: Settings): number {
  return Math.min(Math.max(contextLength, stretchedContext(scaling)), LONGEST_CONTEXT);
}

export function decoderFromConfig(family: string, settings: Settings, defaults: DecoderDefaults): Decoder {
  const classes = settings.checked<unknown[]>("architectures", "a list", Array.isArray, []);
  if (classes.length > 0 && !classes.some((name) => String(name).endsWith("ForCausalLM"))) {
    throw settings.error(`unsupported architecture ${quoted(classes[0])}: only causal language models can be served`);
  }
  const { activation = "silu", tiedEmbeddings = false } = defaults;
  const { key, names } = ACTIVATIONS[activation];
  if (!names.includes(settings.text(key, names[0]))) {
    throw settings.error(`${key} ${quoted(settings.get(key))} is not supported: a ${family} model uses ${names[0]}`);
  }
  refuseSoftCapping(settings);
  const { mlpSize, ...sizes } = readSizes(settings, CONFIG_KEYS, defaults);
  return {
    family,
    ...sizes,
    ...PLAIN_STREAM,
    contextLength: withYarnContext(sizes.contextLength, scalingFromConfig(settings)),
    activation,
    mlp: { kind: "dense", size: mlpSize, bias: settings.flag("mlp_bias", false) },
    normEpsilon: settings.positive("rms_norm_eps", 1e-6),
    tiedEmbeddings: settings.flag("tie_word_embeddings", tiedEmbeddings),
  };
}

/** GGUF states tying and biases only by which tensors it holds. */
export function decoderFromGguf(family: string, { settings, shapeOf }: GgufModel): Decoder {
  if (!settings.flag("attention.causal", true)) {
    throw settings.error("attention.causal is false: only causal language models can be served");
  }
  refuseSoftCapping(settings);
  const { mlpSize, ...sizes } = readSizes(settings, GGUF_KEYS, { vocabularySize: shapeOf("token_embd.weight")?.[0] });
  return {
    family,
    ...sizes,
    ...PLAIN_STREAM,
    contextLength: withYarnContext(sizes.contextLength, scalingFromGguf(settings)),
    activation: "silu",
    mlp: { kind: "dense", size: mlpSize, bias: shapeOf("blk.0.ffn_up.bias") !== undefined },
    normEpsilon: settings.positive("attention.layer_norm_rms_epsilon"),
    tiedEmbeddings: shapeOf("output.weight") === undefined,
  };
}

export function withLayers(
  { layerCount, mlp, ...model }: Decoder,
  attentionAt: (layer: number) => AttentionConfig,
  mlpAt: (layer: number) => LayerConfig["mlp"] = () => mlp,
): ModelConfig {
  const layers = Array.from({ length: layerCount }, (_, layer) => ({
    attention: attentionAt(layer),
    mlp: mlpAt(layer),
  }));
  return { ...model, layers };
}
