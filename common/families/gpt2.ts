import { quoted, type Settings } from "../checkpoint/settings.ts";
import { type StoredTensor, storedBytes } from "../checkpoint/tensor.ts";
import { type GroupedAttention, type ModelConfig, NO_ROPE } from "../model/config.ts";
import {
  DECODER_MODULES,
  type Decoder,
  LONGEST_CONTEXT,
  MOST_HEADS,
  MOST_LAYERS,
  PLAIN_STREAM,
  WIDEST_HEAD,
  WIDEST_MATRIX,
  withLayers,
} from "./decoder.ts";
import type { Family, NamedTensor } from "./family.ts";
import { groupedAttention } from "./grouped.ts";

const FUSED = "self_attn.qkv_proj";
const TANH_GELUS = ["gelu_new", "gelu_pytorch_tanh", "gelu_fast"];

const MODULES: ReadonlyMap<string, string> = new Map([
  ["wte", "model.embed_tokens"],
  ["wpe", "model.embed_positions"],
  ["ln_f", "model.norm"],
  ["h.N.ln_1", "model.layers.N.input_layernorm"],
  ["h.N.attn.c_attn", `model.layers.N.${FUSED}`],
  ["h.N.attn.c_proj", "model.layers.N.self_attn.o_proj"],
  ["h.N.ln_2", "model.layers.N.post_attention_layernorm"],
  ["h.N.mlp.c_fc", "model.layers.N.mlp.up_proj"],
  ["h.N.mlp.c_proj", "model.layers.N.mlp.down_proj"],
]);

type Sizes = Pick<
  Decoder,
  "vocabularySize" | "hiddenSize" | "layerCount" | "queryHeads" | "contextLength" | "normEpsilon" | "tiedEmbeddings"
>;

function describe(
  settings: Settings,
  sizes: Sizes,
  mlpSize: number,
  scaleAt: (usual: number, layer: number) => number = (usual) => usual,
): ModelConfig {
  const { hiddenSize, queryHeads } = sizes;
  const headSize = hiddenSize / queryHeads;
  if (!Number.isInteger(headSize) || headSize > WIDEST_HEAD) {
    throw settings.error(`a width of ${hiddenSize} does not make ${queryHeads} equal heads of at most ${WIDEST_HEAD}`);
  }
  const decoder: Decoder = {
    family: "gpt2",
    ...sizes,
    ...PLAIN_STREAM,
    cacheHeads: queryHeads,
    activation: "gelu",
    layerNorms: true,
    learnedPositions: true,
    mlp: { kind: "dense", size: mlpSize, bias: true, ungated: true },
  };
  const attention: GroupedAttention = groupedAttention(headSize, NO_ROPE, true);
  return withLayers(decoder, (layer) => ({ ...attention, scale: scaleAt(attention.scale, layer) }));
}

function refuseOtherUses(settings: Settings): void {
  const classes = settings.checked<unknown[]>("architectures", "a list", Array.isArray, []);
  if (classes.length > 0 && !classes.includes("GPT2LMHeadModel")) {
    throw settings.error(`unsupported architecture ${quoted(classes[0])}: only causal language models can be served`);
  }
  if (settings.flag("add_cross_attention", false)) throw settings.error("add_cross_attention is not supported");
  const activation = settings.text("activation_function", TANH_GELUS[0]);
  if (!TANH_GELUS.includes(activation)) {
    throw settings.error(`activation_function ${quoted(activation)} is not supported: a gpt2 model uses gelu_new`);
  }
}

/** The fused projection's outputs are the queries, the keys and then the values. */
function unfuse([name, tensor]: NamedTensor): NamedTensor[] {
  const [outputs, ...rest] = tensor.shape;
  if (!name.includes(FUSED) || outputs % 3 !== 0) return [[name, tensor]];
  const valuesPerOutput = tensor.columnStride ? 1 : (rest[0] ?? 1);
  return ["q", "k", "v"].map((part, index) => {
    const offset = tensor.offset + storedBytes(tensor.type, ((index * outputs) / 3) * valuesPerOutput);
    return [name.replace(FUSED, `self_attn.${part}_proj`), { ...tensor, shape: [outputs / 3, ...rest], offset }];
  });
}

/** `Conv1D` stores its matrix as [inputs, outputs]. */
function fromConv1d(tensor: StoredTensor): StoredTensor {
  if (tensor.shape.length !== 2) return tensor;
  return { ...tensor, shape: tensor.shape.toReversed(), columnStride: tensor.shape[1] };
}

export const gpt2: Family = {
  modelType: "gpt2",
  derived: /\.attn\.(masked_)?bias$/,

  fromConfig(settings) {
    refuseOtherUses(settings);
    const sizes = {
      vocabularySize: settings.integer("vocab_size", 1, WIDEST_MATRIX, 50_257),
      hiddenSize: settings.integer("n_embd", 1, WIDEST_MATRIX, 768),
      layerCount: settings.integer("n_layer", 1, MOST_LAYERS, 12),
      queryHeads: settings.integer("n_head", 1, MOST_HEADS, 12),
      contextLength: settings.integer("n_positions", 1, LONGEST_CONTEXT, 1024),
      normEpsilon: settings.positive("layer_norm_epsilon", 1e-5),
      tiedEmbeddings: settings.flag("tie_word_embeddings", true),
    };
    const byHeadSize = settings.flag("scale_attn_weights", true);
    const byLayer = settings.flag("scale_attn_by_inverse_layer_idx", false);
    const mlpSize = settings.integer("n_inner", 1, WIDEST_MATRIX, 4 * sizes.hiddenSize);
    return describe(settings, sizes, mlpSize, (usual, layer) => (byHeadSize ? usual : 1) / (byLayer ? layer + 1 : 1));
  },

  unpack([name, tensor]) {
    const [, layer, module, kind] = /^(?:transformer\.)?(?:h\.(\d+)\.)?([\w.]+)\.(weight|bias)$/.exec(name) ?? [];
    const mapped = MODULES.get(layer === undefined ? module : `h.N.${module}`);
    if (!mapped) return [[name, tensor]];
    return unfuse([
      `${mapped.replace(".N.", `.${layer}.`)}.${kind}`,
      layer === undefined ? tensor : fromConv1d(tensor),
    ]);
  },

  gguf: {
    architecture: "gpt2",
    modules: new Map([
      ...DECODER_MODULES,
      ["position_embd", "model.embed_positions"],
      ["blk.N.attn_qkv", `model.layers.N.${FUSED}`],
    ]),
    read({ settings, shapeOf }) {
      const sizes = {
        vocabularySize: settings.integer("vocab_size", 1, WIDEST_MATRIX, shapeOf("token_embd.weight")?.[0]),
        hiddenSize: settings.integer("embedding_length", 1, WIDEST_MATRIX),
        layerCount: settings.integer("block_count", 1, MOST_LAYERS),
        queryHeads: settings.integer("attention.head_count", 1, MOST_HEADS),
        // The converter takes context_length from n_ctx, which need not be the count of learned positions.
        contextLength: shapeOf("position_embd.weight")?.[0] || settings.integer("context_length", 1, LONGEST_CONTEXT),
        normEpsilon: settings.positive("attention.layer_norm_epsilon"),
        tiedEmbeddings: shapeOf("output.weight") === undefined,
      };
      // It also writes four times the width as feed_forward_length, whatever n_inner says.
      const mlpSize = shapeOf("blk.0.ffn_up.weight")?.[0] || settings.integer("feed_forward_length", 1, WIDEST_MATRIX);
      return describe(settings, sizes, mlpSize);
    },
    unpack: unfuse,
  },
};
