// The config.json of docs/checkpoint-format.md.
import type { AttentionConfig } from "../../common/model/config.ts";
import type { Source } from "./source.ts";
import type { WrittenWeights } from "./write-weights.ts";

const DTYPES = { F32: "float32", F16: "float16", BF16: "bfloat16" };

function keysOfKind(attention: AttentionConfig): object {
  switch (attention.kind) {
    case "grouped":
      return { head_dim: attention.headSize, bias: attention.bias };
    case "tied":
      return {
        head_dim: attention.headSize,
        private_rotary_keys: attention.privateRotaryKeys,
        bias: attention.bias,
        rotary_bias: attention.rotaryBias,
      };
    case "latent":
      return {
        latent_dim: attention.latentSize,
        unrotated_dim: attention.unrotatedSize,
        value_dim: attention.valueSize,
        private_rotary_keys: attention.privateRotaryKeys,
        latent_norm: attention.latentNorm,
        bias: attention.downBias,
      };
    case "virtual":
      return {
        head_dim: attention.headSize,
        virtual_key_heads: attention.keyHeads,
        virtual_value_heads: attention.valueHeads,
        bias: attention.bias,
      };
    default:
      throw new Error(`no conversion yields ${attention.kind} attention`);
  }
}

function describeAttention(attention: AttentionConfig): object {
  const { frequencies } = attention.rope;
  return {
    kind: attention.kind,
    scale: attention.scale,
    ...keysOfKind(attention),
    output_bias: attention.outputBias,
    rope_frequencies: frequencies.length > 1 ? frequencies : frequencies[0],
  };
}

/** `further` keys, such as token ids, come before the long list of layers. */
export function formatConfig(
  { config }: Source,
  { cacheHeads, attentions, mainType }: WrittenWeights & { cacheHeads: number },
  further: object,
): string {
  const layers = attentions.map(describeAttention);
  const allAlike = new Set(layers.map((layer) => JSON.stringify(layer))).size === 1;
  const keys = {
    model_type: "headshard",
    headshard_format: 1,
    vocab_size: config.vocabularySize,
    hidden_size: config.hiddenSize,
    intermediate_size: config.layers[0].mlp.size,
    num_hidden_layers: layers.length,
    num_attention_heads: config.queryHeads,
    num_key_value_heads: cacheHeads,
    max_position_embeddings: config.contextLength,
    hidden_act: config.activation,
    rms_norm_eps: config.normEpsilon,
    mlp_bias: config.layers[0].mlp.bias,
    tie_word_embeddings: config.tiedEmbeddings,
    dtype: DTYPES[mainType],
    ...further,
    attention: allAlike ? layers[0] : layers,
  };
  // Each list of numbers goes on one line.
  return `${JSON.stringify(keys, null, 2).replace(/\[[-+.,\de\s]+\]/g, (list) => list.replace(/\s/g, ""))}\n`;
}
