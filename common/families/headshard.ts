// Our own format, described in docs/checkpoint-format.md.

import { isRecord, Settings } from "../checkpoint/settings.ts";
import { ARCHITECTURE_KINDS, type ArchitectureConfig } from "../model/architectures/config.ts";
import type { AttentionConfig, RopeConfig } from "../model/config.ts";
import { checkArchitecture, readArchitecture } from "./architectures.ts";
import { type Decoder, decoderFromConfig, MOST_HEADS, WIDEST_HEAD, WIDEST_MATRIX, withLayers } from "./decoder.ts";
import type { Family } from "./family.ts";

const NEWEST_FORMAT = 1;
const WIDEST_LATENT = 1 << 16;
const KINDS = ["grouped", "composed", "tied", "latent", "virtual"] as const;

function isFrequencyList(value: unknown): value is number[] {
  if (!Array.isArray(value) || value.length === 0 || value.length > WIDEST_LATENT) return false;
  return value.every((frequency) => typeof frequency === "number" && Number.isFinite(Math.fround(frequency)));
}

function readRope(settings: Settings, cacheHeads: number, privateRotaryKeys: boolean): RopeConfig {
  const isListPerHead = (value: unknown) =>
    Array.isArray(value) &&
    value.length === cacheHeads &&
    value.every((list) => isFrequencyList(list) && list.length === value[0].length);
  const given = settings.checked<number[] | number[][]>(
    "rope_frequencies",
    `a list of numbers or, with private_rotary_keys, ${cacheHeads} such lists of one length`,
    (value) => isFrequencyList(value) || (privateRotaryKeys && isListPerHead(value)),
  );
  const lists = isFrequencyList(given) ? [given] : given;
  return { frequencies: lists.map((list) => list.map(Math.fround)), pairing: "halves", amplitude: 1 };
}

function readQueryLatent(settings: Settings, cacheHeads: number): { size: number; sliced: boolean } | undefined {
  const sliced = settings.flag("sliced_query_latent", false);
  if (!sliced && !settings.has("query_latent_dim")) return undefined;
  const size = settings.integer("query_latent_dim", 1, WIDEST_MATRIX);
  if (sliced && size % cacheHeads !== 0) {
    throw settings.error(`query_latent_dim ${size} cannot be sliced evenly among ${cacheHeads} cache heads`);
  }
  return { size, sliced };
}

function readHeadSize(settings: Settings, kind: string, rope: RopeConfig): number {
  const headSize = settings.integer("head_dim", 1, WIDEST_HEAD);
  const rotated = 2 * rope.frequencies[0].length;
  if (kind === "tied" ? rotated > headSize : rotated !== headSize) {
    throw settings.error(`rope_frequencies rotate ${rotated} channels, but a ${kind} head has head_dim ${headSize}`);
  }
  return headSize;
}

const namesArchitecture = (kind: string): kind is ArchitectureConfig["kind"] =>
  ARCHITECTURE_KINDS.some((known) => known === kind);

function readAttention(settings: Settings, { cacheHeads }: Decoder): AttentionConfig {
  const kind = settings.oneOf("kind", [...KINDS, ...ARCHITECTURE_KINDS]);
  if (namesArchitecture(kind)) {
    return readArchitecture(settings, kind, () => {
      const rope = readRope(settings, cacheHeads, false);
      return { rope, headSize: readHeadSize(settings, kind, rope) };
    });
  }
  const hasRotaryKeys = kind === "tied" || kind === "latent";
  const privateRotaryKeys = hasRotaryKeys && settings.flag("private_rotary_keys", false);
  const rope = readRope(settings, cacheHeads, privateRotaryKeys);
  const bias = settings.flag("bias", false);
  const common = { scale: settings.positive("scale"), rope, outputBias: settings.flag("output_bias", false) };
  if (kind === "latent") {
    return {
      kind,
      ...common,
      latentSize: settings.integer("latent_dim", 1, WIDEST_LATENT),
      unrotatedSize: settings.integer("unrotated_dim", 0, WIDEST_HEAD),
      valueSize: settings.integer("value_dim", 1, WIDEST_HEAD),
      privateRotaryKeys,
      latentNorm: settings.flag("latent_norm", false),
      queryLatent: readQueryLatent(settings, cacheHeads),
      downBias: bias,
      upBias: bias,
      layout: "gla",
    };
  }
  const sized = { ...common, headSize: readHeadSize(settings, kind, rope), bias };
  if (kind === "grouped") return { kind, ...sized, headNorms: false };
  if (kind === "composed") {
    const composed = { normEpsilon: settings.positive("norm_eps"), normPerHead: settings.flag("norm_per_head", false) };
    return { kind: "grouped", ...sized, headNorms: false, composed };
  }
  if (kind === "tied") return { kind, ...sized, privateRotaryKeys, rotaryBias: settings.flag("rotary_bias", false) };
  return {
    kind,
    ...sized,
    keyHeads: settings.integer("virtual_key_heads", 1, MOST_HEADS),
    valueHeads: settings.integer("virtual_value_heads", 1, MOST_HEADS),
  };
}

export const headshard: Family = {
  modelType: "headshard",

  fromConfig(settings) {
    const format = settings.integer("headshard_format", 1, Number.MAX_SAFE_INTEGER);
    if (format > NEWEST_FORMAT) {
      throw settings.error(
        `headshard_format ${format} is newer than this release reads (${NEWEST_FORMAT}). Upgrade Headshard`,
      );
    }
    const decoder = decoderFromConfig("headshard", settings, { contextLength: 2048 });
    const given = settings.checked(
      "attention",
      `an object, or a list of ${decoder.layerCount} with one for each layer`,
      (value) =>
        isRecord(value) || (Array.isArray(value) && value.length === decoder.layerCount && value.every(isRecord)),
    );
    const shared = Array.isArray(given) ? undefined : readAttention(settings.section("attention"), decoder);
    const ownOf = (layer: number) => new Settings(settings.file, (given as unknown[])[layer], `attention[${layer}].`);
    const config = withLayers(decoder, (layer) => shared ?? readAttention(ownOf(layer), decoder));
    checkArchitecture(settings, config);
    return config;
  },
};
