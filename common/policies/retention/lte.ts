import { SCORER } from "../../model/architectures/config.ts";
import { budget, entriesByContext } from "../budget.ts";
import { checkKeysAreCached, requireArtifact } from "../setting.ts";
import { count, share } from "../spec.ts";
import { nextMultiple, retentionMethod } from "./schedule.ts";

/** A score's inputs must all be in the cache at once. */
const SHORTEST_WINDOW = 2 * SCORER.reach + 1;
const DEFAULT_WINDOW = 256;

export const lte = retentionMethod({
  parameters: {
    budget: budget.default(768),
    sinks: count(0).default(4),
    window: count(SHORTEST_WINDOW).optional(),
    threshold: share().default(0.5),
    chunk: count(1).default(256),
    interval: count(1).default(64),
  },
  prepare({ budget, sinks, window: given, threshold, chunk, interval }, setting) {
    checkKeysAreCached("lte", setting.config);
    const artifact = requireArtifact(setting, "lte");
    const entriesFor = entriesByContext(budget, given ? given + sinks : 2 * Math.max(SHORTEST_WINDOW, sinks));
    return {
      plan({ prompt: { length }, reply }) {
        const entries = entriesFor(length + reply);
        const window = given ?? Math.min(DEFAULT_WINDOW, Math.floor(entries / 2));
        return {
          artifact,
          settings: { sinks, window, store: entries - window - sinks, threshold },
          stopAfter(previous) {
            const from = Math.max(previous, entries - 1);
            const position = from < length ? nextMultiple(from, chunk, length) : nextMultiple(from, interval);
            // The next token completes the window.
            return { position, kept: entries - 1 };
          },
        };
      },
    };
  },
});
