import { budget, DEFAULT_BUDGET, entriesByContext } from "../budget.ts";
import { count, share } from "../spec.ts";
import { once, retentionMethod } from "./schedule.ts";

const SMALLEST_DEFAULT_BLOCK = 16;
const BLOCKS_IN_BUDGET = 32;

const defaultBlock = (entries: number) =>
  SMALLEST_DEFAULT_BLOCK * Math.max(1, Math.round(entries / BLOCKS_IN_BUDGET / SMALLEST_DEFAULT_BLOCK));

export const hbwKv = retentionMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    window: count(1, 256).default(32),
    block: count(1).optional(),
    groups: count(1, 1024).default(8),
    global: share().default(0.5),
  },
  prepare({ budget, block, ...settings }) {
    const entriesFor = entriesByContext(budget, settings.window + 2 * (block ?? SMALLEST_DEFAULT_BLOCK));
    return {
      plan({ prompt: { length } }) {
        const kept = entriesFor(length);
        if (kept >= length) return undefined;
        const roomyBlock = Math.min(defaultBlock(kept), Math.floor((kept - settings.window) / 2));
        return {
          settings: { ...settings, block: block ?? roomyBlock },
          stopAfter: once({ position: length, watched: settings.window, kept }),
        };
      },
    };
  },
});
