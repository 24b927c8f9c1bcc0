// Checkpoints of the model code published with "Hardware-Efficient Attention for Fast Decoding". They save a Llama
// config with one more key: qk_rope_dim for GLA-2, rope_dim for GTA.
import type { Settings } from "../checkpoint/settings.ts";
import type { AttentionConfig, ModelConfig } from "../model/config.ts";
import { type Decoder, decoderFromConfig, WIDEST_HEAD, withLayers } from "./decoder.ts";
import type { Family, ShapeOf } from "./family.ts";
import { evenSize, impliedHeadSize } from "./grouped.ts";
import { ropeFromConfig } from "./rope.ts";

const FIRST_ATTENTION = "model.layers.0.self_attn";
const LATENT_HEADS = 2;

/** Building either model overwrites the config's head_dim, GTA's with the rotary width, so the weights decide. */
function headSizeOf(settings: Settings, decoder: Decoder, shapeOf: ShapeOf, rotarySize: number): number {
  const stored = (shapeOf(`${FIRST_ATTENTION}.o_proj.weight`)?.[1] ?? 0) / decoder.queryHeads;
  if (Number.isInteger(stored) && stored > 0 && stored <= WIDEST_HEAD) return stored;
  const stated = settings.integer("head_dim", 1, WIDEST_HEAD, impliedHeadSize(decoder));
  return stated === rotarySize ? impliedHeadSize(decoder) : stated;
}

function readGla(settings: Settings, shapeOf: ShapeOf): ModelConfig {
  const decoder = { ...decoderFromConfig("gla", settings, { contextLength: 2048 }), cacheHeads: LATENT_HEADS };
  if (decoder.queryHeads % LATENT_HEADS !== 0) {
    throw settings.error(`${decoder.queryHeads} query heads cannot be shared evenly among GLA's 2 latent heads`);
  }
  const rotarySize = evenSize(settings, "qk_rope_dim");
  const headSize = headSizeOf(settings, decoder, shapeOf, rotarySize);
  const attention: AttentionConfig = {
    kind: "latent",
    scale: (headSize + rotarySize) ** -0.5,
    rope: ropeFromConfig(settings, rotarySize),
    outputBias: settings.flag("attention_bias", false),
    latentSize: 2 * headSize,
    unrotatedSize: headSize,
    valueSize: headSize,
    privateRotaryKeys: false,
    latentNorm: true,
    queryLatent: { size: 8 * headSize, sliced: false },
    downBias: true,
    upBias: true,
    layout: "gla",
  };
  return withLayers(decoder, () => attention);
}

function readGta(settings: Settings, shapeOf: ShapeOf): ModelConfig {
  const decoder = decoderFromConfig("gta", settings, { contextLength: 2048 });
  const rotarySize = evenSize(settings, "rope_dim");
  const headSize = headSizeOf(settings, decoder, shapeOf, rotarySize);
  if (rotarySize > headSize) throw settings.error(`rope_dim ${rotarySize} is wider than a head of ${headSize}`);
  const bias = settings.flag("attention_bias", false);
  const attention: AttentionConfig = {
    kind: "tied",
    scale: headSize ** -0.5,
    rope: ropeFromConfig(settings, rotarySize),
    outputBias: bias,
    headSize,
    privateRotaryKeys: false,
    bias,
    rotaryBias: true,
  };
  return withLayers(decoder, () => attention);
}

export const glaGta: Family = {
  modelType: "llama",
  recognizes: (settings) => settings.has("qk_rope_dim") || settings.has("rope_dim"),
  fromConfig(settings, shapeOf) {
    const tied = !settings.has("qk_rope_dim") || shapeOf(`${FIRST_ATTENTION}.kv_proj.weight`);
    return (tied ? readGta : readGla)(settings, shapeOf);
  },
};
