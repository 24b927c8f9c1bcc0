// "Efficient Long-Context LLM Inference via KV Cache Clustering"
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { type Edges, MergingUnit } from "./shared/merging-unit.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { best, picked, range } from "./shared/selection.ts";

const LEAST_RATIO = 0.05;

/** The `count` most similar edges, each as the places of its source and its target. */
export function strongestEdges({ targets, cosines }: Edges, first: number, count: number): [number, number][] {
  const matched = range(0, targets.length).filter((source) => targets[source] >= 0);
  return Array.from(best(picked(cosines, matched), count, "earlier"), (place) => [
    first + 2 * matched[place],
    first + targets[matched[place]],
  ]);
}

export const chelsea: RetentionPolicy<RetentionSettings<"chelsea">> = (context) => {
  const merging = new MergingUnit(context);
  return ({ sinks, recent, chunk, ratio, decay, decaySteps, entries, whole }) => {
    /** By unit: how many tokens each entry stands for, up to the last merge. */
    const degrees: Int32Array[] = [];
    return {
      async act({ cache, bench }) {
        for (const unit of cache.units) {
          if (whole.some((other) => other.layer === unit.layer && other.unit === unit.index)) continue;
          merging.begin(cache, bench, unit, degrees[unit.id]);
          for (let pass = 0; merging.length > entries; pass++) {
            const middle = merging.length - sinks - recent;
            const share = Math.max(LEAST_RATIO, ratio - decay * Math.min(decaySteps, pass));
            const count = Math.min(Math.max(1, Math.floor(share * middle)), merging.length - entries);
            merging.merge(bench, strongestEdges(await merging.match(bench, sinks, middle, chunk), sinks, count));
          }
          degrees[unit.id] = await merging.end(cache, unit);
        }
      },
    };
  };
};
