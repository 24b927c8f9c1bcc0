import { UserError } from "../../errors.ts";
import { budget, DEFAULT_BUDGET } from "../budget.ts";
import { requireArtifact } from "../setting.ts";
import { entriesInSpan, spanOf } from "./moa-spans.ts";
import { keptOnFullestRank, nextMultiple, retentionMethod } from "./schedule.ts";

/** The spans decide what is read, so stops only free pages, and a prompt needs few. */
const BLOCKS_BETWEEN_PROMPT_STOPS = 8;

export const moa = retentionMethod({
  parameters: { budget: budget.default(DEFAULT_BUDGET) },
  prepare({ budget }, setting) {
    const { block, minSpan, plans } = requireArtifact(setting, "moa");
    if (block % setting.pageEntries !== 0) {
      throw new UserError(`moa frees blocks of ${block} tokens, so --block-size must divide that`);
    }
    const densestFirst = plans.toSorted((a, b) => b.density - a.density);
    const planWithin = (density: number) => {
      const plan = densestFirst.find((plan) => plan.density <= density);
      if (plan) return plan;
      const densities = densestFirst.map((plan) => plan.density).join(", ");
      throw new UserError(
        `moa has no plan as sparse as budget=${budget}; this model's keep ${densities} of the context`,
      );
    };
    if (budget < 1) planWithin(budget);
    return {
      plan({ prompt: { length }, reply }) {
        const total = length + reply;
        if (budget >= total) return undefined;
        const spans = planWithin(budget < 1 ? budget : budget / total).rules.map((rules) =>
          rules.map((rule) => spanOf(rule, total, block, Math.max(minSpan, 2 * block))),
        );
        const denseUntil = spans.flat().reduce((least, span) => Math.min(least, span));
        return {
          settings: { block, spans },
          denseUntil,
          stopAfter(previous) {
            const from = Math.max(previous, denseUntil - 1);
            const position =
              from < length
                ? nextMultiple(from, BLOCKS_BETWEEN_PROMPT_STOPS * block, length)
                : nextMultiple(from, block);
            const entriesOf = (layer: number, unit: number) => entriesInSpan(spans[layer][unit], position, block);
            return { position, kept: keptOnFullestRank(setting, entriesOf) };
          },
        };
      },
    };
  },
});
