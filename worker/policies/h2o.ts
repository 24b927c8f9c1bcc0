// "H2O: Heavy-Hitter Oracle for Efficient Generative Inference of Large Language Models"
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { watchQueries } from "./shared/attention-weights.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { bestAndRecent, picked } from "./shared/selection.ts";

export const h2o: RetentionPolicy<RetentionSettings<"h2o">> =
  (context) =>
  ({ recent }) => {
    /** By unit: the attention that each entry has had so far. */
    const totals: Float32Array[] = [];
    return {
      watch: watchQueries(context),
      async act({ cache, attention, kept }) {
        for (const [layer, units] of cache.layers) {
          const mass = await attention.massByUnit(layer, { entries: cache.lengthOf(units[0]) });
          for (const [place, unit] of units.entries()) {
            const [total, earlier = []] = [mass[place], totals[unit.id]];
            for (let entry = 0; entry < earlier.length; entry++) total[entry] += earlier[entry];
            totals[unit.id] = total;
            if (kept === undefined || total.length <= kept) continue;
            const entries = bestAndRecent(total, kept, Math.ceil(recent * kept));
            totals[unit.id] = picked(total, entries);
            cache.keep(unit, entries);
          }
        }
      },
    };
  };
