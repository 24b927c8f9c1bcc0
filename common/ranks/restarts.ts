const FIRST_DELAY_MS = 100;
const LONGEST_DELAY_MS = 10_000;

/** Ranks that have served start again at once, and those that keep failing to start ever more slowly. */
export function restartDelayMs(falseStarts: number): number {
  return falseStarts === 0 ? 0 : Math.min(FIRST_DELAY_MS * 2 ** (falseStarts - 1), LONGEST_DELAY_MS);
}
