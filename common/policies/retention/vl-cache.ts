import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { count, numeric, oddCount, oneOf, share } from "../spec.ts";
import { once, retentionMethod } from "./schedule.ts";

const MOST_SCORING_ROWS = 128;
const LEAST_ENTRIES = 32;

export const vlCache = retentionMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    question: count(1).default(50),
    threshold: numeric("a number above 0, up to 1", (value) => value > 0 && value <= 1).default(0.01),
    recent: share().default(0.1),
    split: oneOf("conserving", "paper", "uniform").default("conserving"),
    kernel: oddCount(127).default(1),
  },
  prepare({ budget, question, ...settings }) {
    const entriesFor = entriesByContext(budget, LEAST_ENTRIES);
    return {
      plan({ prompt: { length } }) {
        if (entriesFor(length) >= length) return undefined;
        return {
          settings: { ...settings, fraction: budget < 1 ? budget : budget / length, least: LEAST_ENTRIES },
          // The layers' shares are not known yet, and one may keep everything.
          stopAfter: once({ position: length, watched: Math.min(question, MOST_SCORING_ROWS, length), kept: length }),
        };
      },
    };
  },
});
