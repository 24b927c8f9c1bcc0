import { globalLayers, unitCount } from "../../model/cache-units.ts";

import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { checkKeysAreCached, requireArtifact, type Setting } from "../setting.ts";
import { count, numeric, share } from "../spec.ts";
import { keptOnFullestRank, retentionMethod } from "./schedule.ts";

const DEFAULT_OUTLIERS = 0.04;

/** The units whose keys merge worst come first. */
function unitsByUnmatchedShare(setting: Setting): { layer: number; unit: number }[] {
  return requireArtifact(setting, "chelsea")
    .unmatched.flatMap((shares, layer) => shares.map((unmatched, unit) => ({ layer, unit, unmatched })))
    .sort((a, b) => b.unmatched - a.unmatched);
}

export const chelsea = retentionMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    sinks: count(0).default(16),
    recent: count(0).default(64),
    chunk: numeric("an even number from 2 to 1024", (value) => value % 2 === 0 && value >= 2 && value <= 1024).default(
      64,
    ),
    interval: count(1).default(32),
    ratio: share(0.5).default(0.35),
    decay: share(0.5).default(0.1),
    "decay-steps": count(0).default(2),
    outliers: share(0.5).optional(),
  },
  prepare({ budget, interval, outliers, "decay-steps": decaySteps, ...merging }, setting) {
    const { config, artifacts } = setting;
    checkKeysAreCached("chelsea", config);
    const least = merging.sinks + merging.recent + 1;
    const entriesFor = entriesByContext(budget, least);
    const units = globalLayers(config).reduce((sum, layer) => sum + unitCount(config, layer), 0);
    const outlierShare = outliers ?? (artifacts.chelsea ? DEFAULT_OUTLIERS : 0);
    const outlierCount = Math.min(Math.round(outlierShare * units), units - 1);
    const candidates = outlierShare > 0 ? unitsByUnmatchedShare(setting).slice(0, outlierCount) : [];
    return {
      biases: true,
      plan({ prompt: { length }, reply }) {
        const total = length + reply;
        // The other heads pay for those left whole, as far as they can.
        const leftBeside = (whole: number) => Math.floor((units * entriesFor(total) - whole * total) / (units - whole));
        const whole = candidates.filter((_, index) => leftBeside(index + 1) >= least);
        const entries = leftBeside(whole.length);
        const isWhole = (layer: number, unit: number) => whole.some((one) => one.layer === layer && one.unit === unit);
        return {
          settings: { ...merging, decaySteps, entries, whole },
          stopAfter(previous) {
            const position = previous ? previous + interval : Math.max(length, entries + interval);
            const ragged = (layer: number, unit: number) => (isWhole(layer, unit) ? position : entries);
            return { position, kept: whole.length > 0 ? keptOnFullestRank(setting, ragged) : entries };
          },
        };
      },
    };
  },
});
