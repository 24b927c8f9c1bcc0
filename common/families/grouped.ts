// MHA, GQA and MQA as most families describe them.
import type { Settings } from "../checkpoint/settings.ts";
import type { GroupedAttention, RopeConfig } from "../model/config.ts";
import { type Decoder, WIDEST_HEAD } from "./decoder.ts";
import type { GgufModel } from "./family.ts";
import { ropeFromConfig, ropeFromGguf } from "./rope.ts";

export const HEAD_NORM_MODULES: ReadonlyMap<string, string> = new Map([
  ["blk.N.attn_q_norm", "model.layers.N.self_attn.q_norm"],
  ["blk.N.attn_k_norm", "model.layers.N.self_attn.k_norm"],
]);

/** The width of something that RoPE rotates. */
export function evenSize(settings: Settings, key: string, fallback?: number): number {
  const size = settings.integer(key, 1, WIDEST_HEAD, fallback);
  if (size % 2 !== 0) throw settings.error(`${key}: RoPE needs an even head size, not ${size}`);
  return size;
}

export const impliedHeadSize = ({ hiddenSize, queryHeads }: Decoder) => Math.floor(hiddenSize / queryHeads);

export function groupedAttention(headSize: number, rope: RopeConfig, bias: boolean): GroupedAttention {
  return { kind: "grouped", headSize, scale: headSize ** -0.5, rope, bias, outputBias: bias, headNorms: false };
}

export function groupedFromConfig(
  settings: Settings,
  decoder: Decoder,
  defaultHeadSize = impliedHeadSize(decoder),
): GroupedAttention {
  const headSize = evenSize(settings, "head_dim", defaultHeadSize);
  return groupedAttention(headSize, ropeFromConfig(settings, headSize), settings.flag("attention_bias", false));
}

export function groupedFromGguf(model: GgufModel, decoder: Decoder, pairing: RopeConfig["pairing"]): GroupedAttention {
  const has = (name: string) => model.shapeOf(name) !== undefined;
  const headSize = evenSize(model.settings, "attention.key_length", impliedHeadSize(decoder));
  return {
    ...groupedAttention(headSize, ropeFromGguf(model, headSize, pairing), has("blk.0.attn_q.bias")),
    outputBias: has("blk.0.attn_output.bias"),
  };
}
