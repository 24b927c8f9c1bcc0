import { budget, entriesByContext } from "../budget.ts";
import { readingMethod } from "./method.ts";

export const topK = readingMethod({
  parameters: { budget: budget.default(256) },
  prepare({ budget }) {
    const entriesFor = entriesByContext(budget, 1);
    return (length) => ({ settings: { k: entriesFor(length) } });
  },
});
