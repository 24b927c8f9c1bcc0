// "Training-Free Native Sparse Attention for KV Cache Compression"
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { watchQueries } from "./shared/attention-weights.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { best, joined, picked, range } from "./shared/selection.ts";

export function blockMeans(scores: Float32Array, block: number): Float32Array {
  const means = new Float32Array(scores.length / block);
  for (let entry = 0; entry < scores.length; entry++) means[Math.floor(entry / block)] += scores[entry] / block;
  return means;
}

/** A share of the blocks is chosen over the whole prompt, and the rest region by region. */
export function chooseBlocks(means: Float32Array, count: number, global: number, groups: number): number[] {
  const chosen = new Set<number>();
  const take = (start: number, end: number, quota: number) => {
    const open = range(start, end).filter((block) => !chosen.has(block));
    for (const place of best(picked(means, open), quota)) chosen.add(open[place]);
  };
  const regional = count - Math.ceil(global * count);
  take(0, means.length, count - regional);
  const edge = (total: number, group: number) => Math.floor((group * total) / groups);
  for (let group = 0; group < groups; group++) {
    take(edge(means.length, group), edge(means.length, group + 1), edge(regional, group + 1) - edge(regional, group));
  }
  take(0, means.length, count - chosen.size);
  return [...chosen].sort((a, b) => a - b);
}

export const hbwKv: RetentionPolicy<RetentionSettings<"hbw-kv">> =
  (context) =>
  ({ window, block, global, groups }) => ({
    watch: watchQueries(context),
    async act({ cache, attention, position, kept = position }) {
      const prefix = Math.floor((position - window) / block) * block;
      const count = Math.floor((kept - (position - prefix)) / block);
      for (const [layer, units] of cache.layers) {
        const mass = await attention.massByUnit(layer, { entries: prefix });
        for (const [place, unit] of units.entries()) {
          const blocks = chooseBlocks(blockMeans(mass[place], block), count, global, groups);
          const runs = blocks.map((index) => range(index * block, (index + 1) * block));
          cache.keep(unit, joined([...runs, range(prefix, position)]));
        }
      }
    },
  });
