import { UserError } from "../../errors.ts";
import { budget, DEFAULT_BUDGET } from "../budget.ts";
import { checkKeysAreCached } from "../setting.ts";
import { count } from "../spec.ts";
import { entriesToRead } from "./block-budget.ts";
import { readingMethod } from "./method.ts";

export const resa = readingMethod({
  parameters: {
    budget: budget.default(DEFAULT_BUDGET),
    "min-blocks": count(1).default(16),
    local: count(1).default(2),
    sinks: count(0).default(1),
    rectify: count(0, 4096).default(32),
  },
  prepare({ budget, "min-blocks": fewest, local, sinks, rectify }, { config, pageEntries, longestChunk }) {
    checkKeysAreCached("resa", config);
    // A window keeps what the rectified tokens saw, and is given room for no more than one chunk besides.
    if (rectify >= longestChunk && config.layers.some(({ attention }) => attention.window)) {
      throw new UserError(
        `on a model with sliding windows, resa's rectify must be below --max-num-batched-tokens (${longestChunk})`,
      );
    }
    const settings = { budget, blockEntries: pageEntries, minBlocks: Math.max(fewest, local + sinks), local, sinks };
    return () => ({
      settings,
      rectifyEvery: rectify || undefined,
      entriesRead: (context) => entriesToRead(context, settings),
    });
  },
});
