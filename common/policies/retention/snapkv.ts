import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { count, oddCount, oneOf } from "../spec.ts";
import { once, retentionMethod } from "./schedule.ts";

export const snapkv = retentionMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    window: count(1, 256).default(32),
    pooling: oneOf("max", "mean").default("max"),
    kernel: oddCount(127).default(15),
  },
  prepare({ budget, ...settings }) {
    const entriesFor = entriesByContext(budget, settings.window + 1);
    return {
      plan({ prompt: { length } }) {
        const kept = entriesFor(length);
        if (kept >= length) return undefined;
        return { settings, stopAfter: once({ position: length, watched: settings.window, kept }) };
      },
    };
  },
});
