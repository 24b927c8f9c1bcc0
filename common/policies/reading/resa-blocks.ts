export interface BlockBudget {
  budget: number;
  minBlocks: number;
  pageEntries: number;
}

/** Keeps a product that stands for a whole number from rounding up to one more. */
const ROUNDING_SLACK = 1e-9;

export function blocksToRead(blocks: number, { budget, minBlocks, pageEntries }: BlockBudget): number {
  const wanted = Math.ceil(budget < 1 ? blocks * budget - ROUNDING_SLACK : budget / pageEntries);
  return Math.min(blocks, Math.max(minBlocks, wanted));
}
