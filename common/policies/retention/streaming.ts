import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { count } from "../spec.ts";
import { retentionMethod } from "./schedule.ts";

export const streaming = retentionMethod({
  parameters: { budget: budget.default(DEFAULT_BUDGET), sinks: count(0).default(4), interval: count(1).default(64) },
  prepare({ budget, sinks, interval }) {
    const entriesAt = entriesByContext(budget, sinks + 1);
    return {
      plan: ({ prompt }) => ({
        settings: { sinks },
        stopAfter(previous) {
          const position = previous ? previous + interval : prompt.length;
          return { position, kept: position > entriesAt(position) ? entriesAt(position) : undefined };
        },
      }),
    };
  },
});
