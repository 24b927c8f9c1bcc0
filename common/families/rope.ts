// Each step rounds to float32 as transformers does: at long range an angle's error is the position times this rounding.
import { quoted, type Settings } from "../checkpoint/settings.ts";
import type { RopeConfig } from "../model/config.ts";
import type { GgufModel } from "./family.ts";

const { fround } = Math;
const DEFAULT_BASE = 10_000;

type Scaling = (frequency: number) => number;

function baseFrequencies(base: number, width: number): number[] {
  return Array.from({ length: width / 2 }, (_, pair) => fround(1 / fround(fround(base) ** fround((2 * pair) / width))));
}

function linearScaling(factor: number): Scaling {
  return (frequency) => fround(frequency / fround(factor));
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

const SCALINGS = new Map<string, (parameters: Settings) => Scaling>([
  ["default", () => (frequency) => frequency],
  ["linear", (parameters) => linearScaling(parameters.positive("factor"))],
  ["llama3", llama3Scaling],
]);

function unsupportedScaling(settings: Settings, kind: string): Error {
  return settings.error(`RoPE scaling ${quoted(kind)} is not supported. Supported: linear, llama3`);
}

/** Reads `rope_theta` with `rope_scaling`, or the `rope_parameters` that replace both in transformers 5. */
export function ropeFromConfig(settings: Settings, headSize: number): RopeConfig {
  const parameters = settings.section(settings.has("rope_scaling") ? "rope_scaling" : "rope_parameters");
  const kind = parameters.text("rope_type", parameters.text("type", "default"));
  const scaling = SCALINGS.get(kind);
  if (!scaling) throw unsupportedScaling(settings, kind);
  const rotated = parameters.positive("partial_rotary_factor", settings.positive("partial_rotary_factor", 1));
  if (rotated !== 1) throw settings.error(`partial_rotary_factor ${rotated} is not supported`);
  const base = parameters.positive("rope_theta", settings.positive("rope_theta", DEFAULT_BASE));
  return { frequencies: [baseFrequencies(base, headSize).map(scaling(parameters))], pairing: "halves", amplitude: 1 };
}

/** GGUF holds Llama 3's scaling as a tensor with a divisor for each pair. */
export function ropeFromGguf(
  { settings, takeVector }: GgufModel,
  headSize: number,
  pairing: RopeConfig["pairing"],
): RopeConfig {
  const kind = settings.text("rope.scaling.type", "linear");
  if (kind !== "none" && kind !== "linear") throw unsupportedScaling(settings, kind);
  const rotated = settings.positive("rope.dimension_count", headSize);
  if (rotated !== headSize)
    throw settings.error(`RoPE on ${rotated} of a head's ${headSize} channels is not supported`);
  // A factor of zero means no scaling.
  const factorKey = ["rope.scaling.factor", "rope.scale_linear"].find((key) => settings.get(key));
  const factor = kind === "linear" && factorKey ? settings.positive(factorKey) : 1;
  const divisors = takeVector("rope_freqs.weight", headSize / 2);
  if (divisors?.some((divisor) => !(divisor > 0))) throw settings.error("rope_freqs.weight must be all positive");
  const frequencies = baseFrequencies(settings.positive("rope.freq_base", DEFAULT_BASE), headSize)
    .map((frequency, pair) => fround(frequency / (divisors?.[pair] ?? 1)))
    .map(linearScaling(factor));
  return { frequencies: [frequencies], pairing, amplitude: 1 };
}
