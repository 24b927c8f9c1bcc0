// What the prefill methods that choose for a block of rows at a time have in common.
import { UserError } from "../../errors.ts";
import type { Setting } from "../setting.ts";
import { count } from "../spec.ts";
import type { Reading } from "./method.ts";

const LARGEST_BLOCK = 4096;

export const blockSize = () => count(1, LARGEST_BLOCK);

export const blockwiseParameters = (block: number) => ({
  block: blockSize().default(block),
  last: count(0).default(0),
  "dense-below": count(0).default(1024),
});

export function checkDivides(
  name: string,
  [smallKey, small]: [string, number],
  [largeKey, large]: [string, number],
): void {
  if (large % small !== 0)
    throw new UserError(`${name}'s ${largeKey} (${large}) must be a multiple of its ${smallKey} (${small})`);
}

/** A block's choice depends on all its rows, so they must fit one step. */
export function planBlockwise<Settings extends { block: number }>(
  name: string,
  settings: Settings,
  denseBelow: number,
  { longestChunk }: Setting,
): (length: number) => Reading<Settings> | undefined {
  const { block } = settings;
  if (block > longestChunk) {
    throw new UserError(
      `${name}'s block (${block}) must fit one step: lower it, or raise --max-num-batched-tokens from ${longestChunk}`,
    );
  }
  return (length) => (length < denseBelow ? undefined : { settings, alignment: block });
}
