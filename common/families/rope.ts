// Each step rounds to float32 as transformers does: at long range an angle's error is the position times this rounding.
import { quoted, Settings } from "../checkpoint/settings.ts";
import type { RopeConfig } from "../model/config.ts";
import type { GgufModel } from "./family.ts";
import { ropeKind, yarnAmplitude, yarnScaling } from "./yarn.ts";

const { fround } = Math;
const DEFAULT_BASE = 10_000;

type Scaling = (frequency: number, pair: number) => number;

function baseFrequencies(base: number, width: number): number[] {
  return Array.from({ length: width / 2 }, (_, pair) => fround(1 / fround(fround(base) ** fround((2 * pair) / width))));
}

function linearScaling(factor: number) {
  return (frequency: number) => fround(frequency / fround(factor));
}

/** Slows the long wavelengths by `factor`, keeps the short ones, and blends those between. */
function llama3Scaling(parameters: Settings): Scaling {
  const slowed = linearScaling(parameters.positive("factor"));
  const low = parameters.positive("low_freq_factor");
  const high = parameters.positive("high_freq_factor");
  const trainedLength = parameters.positive("original_max_position_embeddings");
  if (high < low) throw parameters.error(`RoPE's high_freq_factor ${high} is below its low_freq_factor ${low}`);
  return (frequency) => {
    const wavelength = fround(fround(1 / frequency) * fround(2 * Math.PI));
    const turns = fround(fround(1 / wavelength) * trainedLength);
    if (turns <= low) return slowed(frequency);
    if (turns >= high) return frequency;
    const kept = fround(fround(turns - low) / fround(high - low));
    return fround(slowed(fround(fround(1 - kept) * frequency)) + fround(kept * frequency));
  };
}

const SCALINGS = new Map<string, (parameters: Settings, base: number, width: number) => Scaling>([
  ["default", () => (frequency) => frequency],
  ["linear", (parameters) => linearScaling(parameters.positive("factor"))],
  ["llama3", llama3Scaling],
  ["yarn", yarnScaling],
]);

/** `parameters` are spelled as in transformers' `rope_parameters`. */
export function scaledRope(parameters: Settings, base: number, width: number): RopeConfig {
  const kind = ropeKind(parameters);
  const scaling = SCALINGS.get(kind);
  if (!scaling) {
    throw parameters.error(`RoPE scaling ${quoted(kind)} is not supported. Supported: linear, llama3, yarn`);
  }
  refusePartialRotation(parameters);
  const frequencies = baseFrequencies(base, width).map(scaling(parameters, base, width));
  return { frequencies: [frequencies], pairing: "halves", amplitude: kind === "yarn" ? yarnAmplitude(parameters) : 1 };
}

function refusePartialRotation(settings: Settings): void {
  const rotated = settings.positive("partial_rotary_factor", 1);
  if (rotated !== 1) throw settings.error(`partial_rotary_factor ${rotated} is not supported`);
}

/** `rope_scaling`, or the `rope_parameters` that replace it and `rope_theta` in transformers 5. */
export function scalingFromConfig(settings: Settings): Settings {
  const parameters = settings.section(settings.has("rope_scaling") ? "rope_scaling" : "rope_parameters");
  const trained = settings.get("original_max_position_embeddings") ?? settings.get("max_position_embeddings");
  return parameters.withFallbacks({ original_max_position_embeddings: trained });
}

export function ropeFromConfig(settings: Settings, width: number): RopeConfig {
  refusePartialRotation(settings);
  const parameters = scalingFromConfig(settings);
  if (parameters.has("full_attention") || parameters.has("sliding_attention")) {
    throw settings.error("rope_parameters for each layer type are supported only in Gemma 3");
  }
  const base = parameters.positive("rope_theta", settings.positive("rope_theta", DEFAULT_BASE));
  return scaledRope(parameters, base, width);
}

/** A GGUF file's scaling, in transformers' spelling. */
export function scalingFromGguf(settings: Settings): Settings {
  const keys = settings.under("rope.scaling");
  const kind = keys.text("type", "linear");
  if (kind === "none") return new Settings(settings.file, {});
  // Converters write these with several meanings, and the file does not say which.
  const unclear = ["attn_factor", "yarn_ext_factor"].find((key) => keys.has(key) && keys.get(key) !== 1);
  if (unclear || keys.has("yarn_attn_factor")) {
    throw settings.error(`rope.scaling.${unclear ?? "yarn_attn_factor"} is not supported. Use the safetensors model`);
  }
  // The file keeps a tenth of DeepSeek's mscale_all_dim, which its mscale equals.
  const mscale = 10 * (keys.positiveIfSet("yarn_log_multiplier") ?? 0);
  return new Settings(settings.file, {
    rope_type: kind,
    factor: keys.positiveIfSet("factor") ?? settings.positiveIfSet("rope.scale_linear") ?? 1,
    original_max_position_embeddings: keys.positiveIfSet("original_context_length") ?? settings.get("context_length"),
    beta_fast: keys.positiveIfSet("yarn_beta_fast"),
    beta_slow: keys.positiveIfSet("yarn_beta_slow"),
    mscale,
    mscale_all_dim: mscale,
  });
}

/** GGUF holds Llama 3's scaling as a tensor with a divisor for each pair. */
export function ropeFromGguf(model: GgufModel, width: number, pairing: RopeConfig["pairing"]): RopeConfig {
  const { settings, takeVector } = model;
  const rotated = settings.positive("rope.dimension_count", width);
  if (rotated !== width) throw settings.error(`RoPE on ${rotated} of a head's ${width} channels is not supported`);
  const divisors = takeVector("rope_freqs.weight", width / 2);
  if (divisors?.some((divisor) => !(divisor > 0))) throw settings.error("rope_freqs.weight must be all positive");
  const rope = scaledRope(scalingFromGguf(settings), settings.positive("rope.freq_base", DEFAULT_BASE), width);
  const frequencies = rope.frequencies[0].map((frequency, pair) => fround(frequency / (divisors?.[pair] ?? 1)));
  return { ...rope, frequencies: [frequencies], pairing };
}
