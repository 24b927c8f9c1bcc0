// "VL-Cache: Sparsity and Modality-Aware KV Cache Compression for Vision-Language Model Inference Acceleration"
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { watchQueries } from "./shared/attention-weights.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { bestAndRecent, pooled } from "./shared/selection.ts";

type Settings = RetentionSettings<"vl-cache">;

const LEAST_SHARE = 0.01;
const BISECTIONS = 64;
/** Keeps a share that stands for a whole number of entries from rounding down to one less. */
const ROUNDING_SLACK = 1e-9;

const sum = (values: Iterable<number>) => [...values].reduce((total, value) => total + value, 0);

/** The share of its entries that each layer keeps. Only the densities' ratios matter. */
export function layerShares(densities: number[], fraction: number, split: Settings["split"]): number[] {
  const sharesAt = (factor: number) => densities.map((density) => Math.min(1, Math.max(LEAST_SHARE, factor * density)));
  const total = fraction * densities.length;
  if (split === "uniform") return densities.map(() => fraction);
  if (split === "paper") return sharesAt(total / sum(densities));
  let [low, high] = [0, 1 / Math.min(...densities)];
  for (let round = 0; round < BISECTIONS; round++) {
    const middle = (low + high) / 2;
    if (sum(sharesAt(middle)) < total) low = middle;
    else high = middle;
  }
  return sharesAt(high);
}

export const vlCache: RetentionPolicy<Settings> =
  (context) =>
  ({ fraction, threshold, recent, split, kernel, least }) => ({
    watch: watchQueries(context),
    async act({ cache, attention, bench, recording, position }) {
      const { config, shard } = context;
      const [rows, heads] = [recording?.positions.count ?? 0, shard.queryHeads.count];
      const counts = bench.floats("counts", rows, heads).splitHeads(heads);
      const layers = [...cache.layers];
      // A place for each head keeps the counts small enough to be exact as floats.
      let significant: Float32Array = new Float32Array(layers.length * config.queryHeads);
      const mass: Float32Array[][] = [];
      for (const [index, [layer]] of layers.entries()) {
        mass.push(await attention.massByUnit(layer, { entries: position, peaks: { ratio: threshold, counts } }));
        const first = index * config.queryHeads + shard.queryHeads.start;
        for (const [place, count] of bench.read(counts, rows * heads).entries())
          significant[first + (place % heads)] += count;
      }
      significant = await bench.sumOverRanks(significant);
      const densities = layers.map((_, index) =>
        Math.max(1, sum(significant.subarray(index * config.queryHeads, (index + 1) * config.queryHeads))),
      );
      for (const [index, share] of layerShares(densities, fraction, split).entries()) {
        const count = Math.max(least, Math.floor(share * position + ROUNDING_SLACK));
        for (const [place, unit] of layers[index][1].entries()) {
          const scores = pooled(mass[index][place], kernel, "max");
          cache.keep(unit, bestAndRecent(scores, count, Math.ceil(recent * count)));
        }
      }
    },
  });
