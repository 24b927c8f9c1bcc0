// "SnapKV: LLM Knows What You are Looking for Before Generation"
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { watchQueries } from "./shared/attention-weights.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { best, joined, pooled, range } from "./shared/selection.ts";

export const snapkv: RetentionPolicy<RetentionSettings<"snapkv">> =
  (context) =>
  ({ window, kernel, pooling }) => ({
    watch: watchQueries(context),
    async act({ cache, attention, position, kept = position }) {
      const older = position - window;
      for (const [layer, units] of cache.layers) {
        const mass = await attention.massByUnit(layer, { entries: position });
        for (const [place, unit] of units.entries()) {
          const scores = pooled(mass[place].subarray(0, older), kernel, pooling);
          cache.keep(unit, joined([best(scores, kept - window), range(older, position)]));
        }
      }
    },
  });
