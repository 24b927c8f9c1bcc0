// The shape of LTE's scorer: three convolutions over the tokens, and then a linear map to one logit.
import { SCORER } from "../../model/architectures/config.ts";
import { cachePlanes } from "../../model/cache-layout.ts";
import { unitCount } from "../../model/cache-units.ts";
import type { ModelConfig } from "../../model/config.ts";
import { planShards } from "../../model/shard-plan.ts";

/** The tokens that each stage reads. */
export const STAGE_TAPS = [SCORER.taps, SCORER.taps, SCORER.taps, 1];

/** The scorer's input is all that a unit caches of a token: its heads' entries in order, and then a key that they share. */
export function scorerInputWidth(config: ModelConfig, layer: number): number {
  const planes = cachePlanes(config, config.layers[layer].attention, planShards(config, 1)[0]);
  return planes.reduce((sum, { heads, width }) => sum + heads * width, 0) / unitCount(config, layer);
}
