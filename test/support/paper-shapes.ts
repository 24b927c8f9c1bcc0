// Configs with the attention shapes of "Hardware-Efficient Attention for Fast Decoding".

export interface Heads {
  /** Query heads. */
  h: number;
  d: number;
  /** The rotary width of GTA, GLA and MLA. */
  r: number;
}

const rotating = (width: number) => ({ scale: 1, rope_frequencies: Array(width / 2).fill(1) });

function oneLayer(queryHeads: number, cacheHeads: number, attention: object) {
  return {
    model_type: "headshard",
    headshard_format: 1,
    dtype: "bfloat16",
    vocab_size: 323,
    hidden_size: 32,
    intermediate_size: 32,
    num_hidden_layers: 1,
    num_attention_heads: queryHeads,
    num_key_value_heads: cacheHeads,
    attention,
  };
}

export const gqa = ({ h, d }: Heads, groups: number) =>
  oneLayer(h, groups, { kind: "grouped", head_dim: d, ...rotating(d) });

export const gta = ({ h, d, r }: Heads, groups: number) =>
  oneLayer(h, groups, { kind: "tied", head_dim: d, rotary_bias: true, ...rotating(r) });

export function latent({ h, d, r }: Heads, groups: number, latentSize: number, changes: object = {}) {
  const sizes = { latent_dim: latentSize, unrotated_dim: d, value_dim: d, query_latent_dim: 8 * d };
  return oneLayer(h, groups, { kind: "latent", ...sizes, latent_norm: true, bias: true, ...rotating(r), ...changes });
}

export function variantsOf(heads: Heads, groups: number) {
  return {
    MHA: gqa(heads, heads.h),
    GQA: gqa(heads, groups),
    MQA: gqa(heads, 1),
    GTA: gta(heads, groups),
    GLA: latent(heads, 2, 2 * heads.d),
    MLA: latent(heads, 1, 4 * heads.d),
  };
}

export type Variant = keyof ReturnType<typeof variantsOf>;

/** The paper's Tables 4 and 14: bytes per token, layer and rank on 1, 2 and 4 ranks. */
export const TABLE_4 = {
  configs: variantsOf({ h: 16, d: 128, r: 64 }, 4),
  bytes: {
    MHA: [8192, 4096, 2048],
    GQA: [2048, 1024, 512],
    MQA: [512, 512, 512],
    GTA: [1152, 640, 384],
    GLA: [1152, 640, 640],
    MLA: [1152, 1152, 1152],
  },
};
