import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { count, share } from "../spec.ts";
import { nextMultiple, retentionMethod } from "./schedule.ts";

/** Every query is scored, so the prompt's are taken this many at a time, which bounds their memory. */
const WATCHED_ROWS = 256;
/** Every decoding request holds this many tokens' queries, outside the pool. */
const LONGEST_INTERVAL = 32;

export const h2o = retentionMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    recent: share().default(0.5),
    interval: count(1, LONGEST_INTERVAL).default(32),
  },
  prepare({ budget, recent, interval }) {
    const entriesAt = entriesByContext(budget, 2);
    return {
      plan: ({ prompt: { length } }) => ({
        settings: { recent },
        stopAfter(previous) {
          const position = previous < length ? nextMultiple(previous, WATCHED_ROWS, length) : previous + interval;
          const evicts = position >= length && position > entriesAt(position);
          return { position, watched: position - previous, kept: evicts ? entriesAt(position) : undefined };
        },
      }),
    };
  },
});
