// "Alleviating Forgetfulness of Linear Attention by Hybrid Sparse Attention and Contextualized Learnable Token Eviction"
import { SCORER } from "../../common/model/architectures/config.ts";
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { loadScorers, type Scorers } from "./lte/scorers.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { appended, best, joined, picked, range } from "./shared/selection.ts";

/** Tokens that are scored at a time, which bounds the working memory whatever the budget. */
const TILE_TOKENS = 1024;

/**
 * What the next token reads of a list, whose first entries have `logits`. A token enters a full store only by beating its
 * lowest, of which the newest leaves. So the store holds the best that have passed, with the earlier winning a tie.
 */
export function survivors(
  logits: Float32Array,
  length: number,
  { sinks, window, store, threshold }: RetentionSettings<"lte">,
): Int32Array {
  const windowStart = length - (window - 1);
  const cut = Math.log(threshold / (1 - threshold));
  const stored = best(logits.subarray(sinks, windowStart), store, "earlier")
    .map((place) => sinks + place)
    .filter((entry) => logits[entry] > cut);
  return joined([range(0, sinks), stored, range(windowStart, length)]);
}

export const lte: RetentionPolicy<RetentionSettings<"lte">, Scorers> = (context, artifact) => {
  const score = loadScorers(context, artifact);
  return (settings) => {
    /** By unit, for each entry of a token before `scored`. The newest still lack the tokens after them. */
    const logits: Float32Array[] = [];
    let scored = 0;
    return {
      async act({ cache, bench, position }) {
        while (scored < position - SCORER.reach) {
          const count = Math.min(TILE_TOKENS, position - SCORER.reach - scored);
          const fresh = await score(cache, bench, scored, count);
          for (const { id } of cache.units) logits[id] = appended(logits[id], fresh[id]);
          scored += count;
        }
        for (const unit of cache.units) {
          const own = logits[unit.id];
          const entries = survivors(own, cache.lengthOf(unit), settings);
          logits[unit.id] = picked(own, entries.subarray(0, -SCORER.reach));
          cache.keep(unit, entries);
        }
      },
    };
  };
};
