// "YaRN: Efficient Context Window Extension of Large Language Models", with transformers' parameters and rounding.
import type { Settings } from "../checkpoint/settings.ts";

const { fround } = Math;

export const ropeKind = (parameters: Settings) => parameters.text("rope_type", parameters.text("type", "default"));

function magnitude(parameters: Settings, mscale: number): number {
  return 1 + 0.1 * mscale * Math.log(Math.max(parameters.positive("factor"), 1));
}

/** Keeps the pairs that turn often in the trained context, slows those that hardly turn, and blends the rest. */
export function yarnScaling(parameters: Settings, base: number, width: number) {
  if (base <= 1) throw parameters.error(`YaRN needs a RoPE base above 1, not ${base}`);
  const factor = parameters.positive("factor");
  const trainedLength = parameters.positive("original_max_position_embeddings");
  const pairTurning = (turns: number) =>
    (width * Math.log(trainedLength / (turns * 2 * Math.PI))) / (2 * Math.log(base));
  const fast = pairTurning(parameters.positiveIfSet("beta_fast") ?? 32);
  const slow = pairTurning(parameters.positiveIfSet("beta_slow") ?? 1);
  const truncated = parameters.flag("truncate", true);
  const first = Math.max(truncated ? Math.floor(fast) : fast, 0);
  const last = Math.min(truncated ? Math.ceil(slow) : slow, width - 1);
  return (frequency: number, pair: number) => {
    const ramp = Math.min(Math.max(fround((pair - first) / (last - first || 0.001)), 0), 1);
    const kept = fround(1 - ramp);
    return fround(fround(fround(frequency / factor) * fround(1 - kept)) + fround(frequency * kept));
  };
}

export function yarnAmplitude(parameters: Settings): number {
  const rotated = parameters.positiveIfSet("mscale");
  const all = parameters.positiveIfSet("mscale_all_dim");
  const implied =
    rotated && all ? magnitude(parameters, rotated) / magnitude(parameters, all) : magnitude(parameters, 1);
  return parameters.positive("attention_factor", implied);
}

/** DeepSeek sharpens the whole logit, and not only its rotary part. */
export function yarnLogitFactor(parameters: Settings): number {
  const all = parameters.positiveIfSet("mscale_all_dim");
  return all && ropeKind(parameters) !== "default" ? magnitude(parameters, all) ** 2 : 1;
}

/** Model cards tell users to add YaRN without raising `max_position_embeddings`. Zero without YaRN. */
export function stretchedContext(parameters: Settings): number {
  if (ropeKind(parameters) !== "yarn") return 0;
  return Math.floor(parameters.positive("factor") * parameters.positive("original_max_position_embeddings"));
}
