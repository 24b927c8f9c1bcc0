// The keys and tensor names that dense decoders share. A family adds what is its own.
import { quoted, type Settings } from "../checkpoint/settings.ts";
import type { ModelConfig } from "../model/config.ts";
import type { GgufModel } from "./family.ts";

type Sizes = Pick<
  ModelConfig,
  | "vocabularySize"
  | "hiddenSize"
  | "layerCount"
  | "queryHeads"
  | "cacheHeads"
  | "headSize"
  | "mlpSize"
  | "contextLength"
>;

// Far above any real model, and low enough that a damaged file cannot make us allocate without bound.
const MOST_LAYERS = 1024;
const MOST_HEADS = 4096;
const WIDEST_HEAD = 4096;
const WIDEST_MATRIX = 1 << 22;
const LONGEST_CONTEXT = 1 << 30;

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

const CONFIG_KEYS: Record<keyof Sizes, string> = {
  vocabularySize: "vocab_size",
  hiddenSize: "hidden_size",
  layerCount: "num_hidden_layers",
  queryHeads: "num_attention_heads",
  cacheHeads: "num_key_value_heads",
  headSize: "head_dim",
  mlpSize: "intermediate_size",
  contextLength: "max_position_embeddings",
};

const GGUF_KEYS: Record<keyof Sizes, string> = {
  vocabularySize: "vocab_size",
  hiddenSize: "embedding_length",
  layerCount: "block_count",
  queryHeads: "attention.head_count",
  cacheHeads: "attention.head_count_kv",
  headSize: "attention.key_length",
  mlpSize: "feed_forward_length",
  contextLength: "context_length",
};

function readSizes(settings: Settings, keys: Record<keyof Sizes, string>, fallbacks: Partial<Sizes>): Sizes {
  const read = (size: keyof Sizes, limit: number, fallback?: number) =>
    settings.integer(keys[size], 1, limit, fallbacks[size] ?? fallback);
  const hiddenSize = read("hiddenSize", WIDEST_MATRIX);
  const queryHeads = read("queryHeads", MOST_HEADS);
  const cacheHeads = read("cacheHeads", MOST_HEADS, queryHeads);
  const headSize = read("headSize", WIDEST_HEAD, Math.floor(hiddenSize / queryHeads));
  if (queryHeads % cacheHeads !== 0) {
    throw settings.error(`${queryHeads} query heads cannot be shared evenly among ${cacheHeads} key-value heads`);
  }
  if (headSize % 2 !== 0) throw settings.error(`RoPE needs an even head size, not ${headSize}`);
  return {
    vocabularySize: read("vocabularySize", WIDEST_MATRIX),
    hiddenSize,
    layerCount: read("layerCount", MOST_LAYERS),
    queryHeads,
    cacheHeads,
    headSize,
    mlpSize: read("mlpSize", WIDEST_MATRIX),
    contextLength: read("contextLength", LONGEST_CONTEXT),
  };
}

/** `fallbacks` are the family's defaults in transformers. */
export function sizesFromConfig(settings: Settings, fallbacks: Partial<Sizes>): Sizes {
  const classes = settings.checked<unknown[]>("architectures", "a list", Array.isArray, []);
  if (classes.length > 0 && !classes.some((name) => String(name).endsWith("ForCausalLM"))) {
    throw settings.error(`unsupported architecture ${quoted(classes[0])}: only causal language models can be served`);
  }
  return readSizes(settings, CONFIG_KEYS, fallbacks);
}

/** GGUF states tying and biases only by which tensors it holds. */
export function decoderFromGguf({ settings, shapeOf }: GgufModel): Omit<ModelConfig, "family" | "rope"> {
  const has = (name: string) => shapeOf(name) !== undefined;
  return {
    ...readSizes(settings, GGUF_KEYS, { vocabularySize: shapeOf("token_embd.weight")?.[0] }),
    normEpsilon: settings.positive("attention.layer_norm_rms_epsilon"),
    tiedEmbeddings: !has("output.weight"),
    attentionBias: has("blk.0.attn_q.bias"),
    attentionOutputBias: has("blk.0.attn_output.bias"),
    mlpBias: has("blk.0.ffn_up.bias"),
  };
}
