/** How many blocks of entries a decode step reads, and which it always does. */
export interface BlockBudget {
  budget: number;
  /** A whole number of pages. */
  blockEntries: number;
  /** These three count blocks. The first is at least the sum of the others. */
  minBlocks: number;
  sinks: number;
  local: number;
}

/** Keeps a product that stands for a whole number from rounding up to one more. */
const ROUNDING_SLACK = 1e-9;

export function blocksToRead(blocks: number, { budget, minBlocks, blockEntries }: BlockBudget): number {
  const wanted = Math.ceil(budget < 1 ? blocks * budget - ROUNDING_SLACK : budget / blockEntries);
  return Math.min(blocks, Math.max(minBlocks, wanted));
}

export const entriesToRead = (context: number, budget: BlockBudget) =>
  budget.blockEntries * blocksToRead(Math.ceil(context / budget.blockEntries), budget);
