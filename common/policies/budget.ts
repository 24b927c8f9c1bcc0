import { UserError } from "../errors.ts";
import { numeric } from "./spec.ts";

export const budget = numeric(
  "a fraction of the context, above 0 and below 1, or a whole number of entries per head",
  (value) => value > 0 && (value < 1 || Number.isSafeInteger(value)),
);

export const DEFAULT_BUDGET = 0.25;

/** A fraction always passes. */
export function checkBudget(budget: number, least: number): void {
  if (budget < 1 || budget >= least) return;
  throw new UserError(
    `budget=${budget} counts entries per head, and these settings need at least ${least}; a fraction of the context is below 1`,
  );
}

/** Turns a budget into entries for a context. A count below `least` is refused; a fraction is raised to it. */
export function entriesByContext(budget: number, least: number, round = Math.floor): (context: number) => number {
  checkBudget(budget, least);
  return budget < 1 ? (context) => Math.max(least, round(budget * context)) : () => budget;
}
