// What a layer keeps for each running sequence besides its pages. Its size does not depend on the sequence's length.
import type { AttentionConfig, ModelConfig } from "../config.ts";
import { entryBytes, type PoolType } from "../entry-bytes.ts";
import type { Shard } from "../shard-plan.ts";
import { architectureOf, SCORER, type SummarisedAttention, scorerWidths } from "./config.ts";

const FLOAT_BYTES = 4;

/** No other sequence can take it over, so such a model has no prefix cache. */
export const statefulArchitectureOf = (config: ModelConfig) =>
  architectureOf(config, ({ kind }) => kind === "evicting" || kind === "delta_net" || kind === "summarised");

/** Every token changes its state, so a wrong guess cannot be taken back. */
export const irreversibleArchitectureOf = (config: ModelConfig) =>
  architectureOf(config, ({ kind }) => kind === "evicting" || kind === "delta_net");

export const mostSummaries = ({ contextLength }: ModelConfig, { segment }: SummarisedAttention) =>
  Math.ceil(contextLength / segment);

/** A token's score is known once the scorer has seen past it, and is needed as the token is last in the window. */
export const scoreDelay = (window: number) => window - 1 - SCORER.reach;

function layerStateBytes(config: ModelConfig, attention: AttentionConfig, shard: Shard, type: PoolType): number {
  switch (attention.kind) {
    case "delta_net": {
      const { headSize, valueSize, convolutionWidth } = attention;
      const history = (convolutionWidth - 1) * (2 * headSize + valueSize);
      return shard.queryHeads.count * (headSize * valueSize + history) * FLOAT_BYTES;
    }
    case "evicting": {
      const { headSize, capacity, window } = attention;
      const channels = scorerWidths(headSize)
        .slice(0, -1)
        .reduce((sum, width) => sum + width);
      const floats = (SCORER.taps - 1) * SCORER.dilation * channels + scoreDelay(window) + 2 * capacity + 1;
      return shard.cacheHeads.count * (capacity * entryBytes(type, 2 * headSize) + floats * FLOAT_BYTES);
    }
    case "summarised": {
      const entries = 2 * shard.cacheHeads.count * mostSummaries(config, attention);
      return entries * entryBytes(type, 2 * attention.headSize) + config.hiddenSize * FLOAT_BYTES;
    }
    default:
      return 0;
  }
}

/** Of one sequence on one rank. */
export function stateBytes(config: ModelConfig, shard: Shard, type: PoolType): number {
  return config.layers.reduce((sum, { attention }) => sum + layerStateBytes(config, attention, shard, type), 0);
}
