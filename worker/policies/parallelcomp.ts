// "ParallelComp: Parallel Long-Context Compressor for Length Extrapolation"
// The chunks that survive lie at the front of each list, hidden from the window that is computed behind them.
import { unitCount } from "../../common/model/cache-units.ts";
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import { watchQueries } from "./shared/attention-weights.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { best, joined, picked, pooled, range } from "./shared/selection.ts";

type Settings = RetentionSettings<"parallelcomp">;
type Zone = "sink" | "middle" | "recency";

/** Where each quarter of the layers drops its outliers. */
const OUTLIER_ZONES: (Zone | undefined)[] = ["middle", "recency", undefined, "sink"];

interface Survivor {
  logprob: number;
  chunkLength: number;
  /** By unit: how many of its chunk's entries are held. */
  held: number[];
}

/** The kept places of a window's chunk. `scores` are mean weights, over the prefix and the chunk. */
export function thinChunk(
  scores: Float32Array,
  dropsIn: Zone | undefined,
  { prefix, entries, kernel, outlier, zone }: Pick<Settings, "prefix" | "entries" | "kernel" | "outlier" | "zone">,
): Int32Array {
  const zoneOf = (place: number): Zone =>
    place < zone ? "sink" : place >= scores.length - zone ? "recency" : "middle";
  const isDropped = (place: number) => outlier > 0 && scores[place] > outlier && zoneOf(place) === dropsIn;
  const chunk = scores.slice(prefix).map((score, place) => (isDropped(prefix + place) ? 0 : score));
  const open = range(0, chunk.length).filter((place) => !isDropped(prefix + place));
  return best(picked(pooled(chunk, kernel, "max"), open), entries).map((place) => prefix + open[place]);
}

/** The window that predicts the question worst. A tie goes against the later. */
export const weakest = (windows: readonly { logprob: number }[]) =>
  windows.reduce((worst, { logprob }, place) => (logprob <= windows[worst].logprob ? place : worst), 0);

export const parallelcomp: RetentionPolicy<Settings> = (context) => (settings) => {
  const { config } = context;
  const { chunks, prefix, question, entries, pieces } = settings;
  const survivors: Survivor[] = [];
  let [windowStart, finished] = [0, 0];
  return {
    watch: watchQueries(context),
    splitsPrompt: true,
    async act({ cache, attention, recording, position, logprob }) {
      const windowLength = position - windowStart;
      // Every window computes the same prefix, so only the first one's is kept.
      const storedPrefix = finished === 0 ? 0 : prefix;
      const newest: Survivor = { logprob, chunkLength: windowLength - prefix - question, held: [] };
      const mostEntries = storedPrefix + survivors.length * entries + windowLength;
      survivors.push(newest);
      const loser = survivors.length > chunks ? survivors[weakest(survivors)] : undefined;

      for (const [depth, [layer, units]] of [...cache.layers].entries()) {
        const mass = recording && loser !== newest ? await attention.massByUnit(layer, { entries: mostEntries }) : [];
        const summed = ((recording?.positions.count ?? 0) * config.queryHeads) / unitCount(config, layer);
        const dropsIn = OUTLIER_ZONES[Math.floor((4 * depth) / cache.layers.size)];
        for (const [place, unit] of units.entries()) {
          const runs = [range(0, prefix)];
          let start = storedPrefix;
          for (const survivor of survivors.slice(0, -1)) {
            if (survivor !== loser) runs.push(range(start, start + survivor.held[unit.id]));
            start += survivor.held[unit.id];
          }
          const scores = mass[place]?.slice(start, start + windowLength - question).map((sum) => sum / summed);
          const chunk = scores ? thinChunk(scores, dropsIn, settings) : range(prefix, prefix + newest.chunkLength);
          newest.held[unit.id] = chunk.length;
          if (loser !== newest) runs.push(chunk.map((entry) => start + entry));
          cache.keep(unit, joined(runs));
        }
      }
      if (loser) survivors.splice(survivors.indexOf(loser), 1);
      windowStart = position;
      if (++finished < pieces) {
        cache.startAfresh();
        cache.continueAt(0);
      } else {
        cache.revealAll();
        cache.continueAt(prefix + Math.max(...survivors.map(({ chunkLength }) => chunkLength)));
      }
    },
  };
};
