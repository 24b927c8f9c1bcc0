// What the prefill methods that choose for a block of rows at a time have in common.
import { UserError } from "../../errors.ts";
import type { Setting } from "../setting.ts";
import { count } from "../spec.ts";
import type { Reading } from "./method.ts";

const LARGEST_BLOCK = 4096;
/** With smaller sizes, choosing would take far longer than dense attention. */
const LEAST_COARSE_SIZE = 8;
const MOST_FINE_PARTS = 512;
/** Scores, or words of lists, that a rank holds for one layer of a chunk. They lie outside the KV pool. */
const MOST_NUMBERS = 2 ** 26;

type Size = [parameter: string, tokens: number];

export const blockSize = () => count(1, LARGEST_BLOCK);

export const blockwiseParameters = (block: number) => ({
  block: blockSize().default(block),
  last: count(0).default(0),
  "dense-below": count(0).default(1024),
});

export function checkDivides(name: string, [smallKey, small]: Size, [largeKey, large]: Size): void {
  if (large % small !== 0)
    throw new UserError(`${name}'s ${largeKey} (${large}) must be a multiple of its ${smallKey} (${small})`);
}

function checkIsCoarse(name: string, [key, size]: Size, length: number): void {
  if (size >= LEAST_COARSE_SIZE || length <= size * MOST_FINE_PARTS) return;
  throw new UserError(
    `${name}'s ${key} (${size}) allows prompts of at most ${size * MOST_FINE_PARTS} tokens, not ${length}: raise it to ${LEAST_COARSE_SIZE} or more`,
  );
}

/**
 * A block's choice depends on all its rows, so they must fit one step. `cell` is the side of the squares that are scored,
 * and `keyBlock` the entries that are chosen together, if either is not the block.
 */
export function planBlockwise<Settings extends { block: number; last: number }>(
  name: string,
  settings: Settings,
  { denseBelow, cell, keyBlock }: { denseBelow: number; cell?: Size; keyBlock?: Size },
  { longestChunk, config, shards }: Setting,
): (length: number) => Reading<Settings> | undefined {
  const { block, last } = settings;
  if (block > longestChunk) {
    throw new UserError(
      `${name}'s block (${block}) must fit one step: lower it, or raise --max-num-batched-tokens from ${longestChunk}`,
    );
  }
  const [cellKey, side] = cell ?? ["block", block];
  // Ranks that share a cache head may gather the scores of all heads.
  const heads =
    shards.length > config.cacheHeads
      ? config.queryHeads
      : Math.max(...shards.map(({ queryHeads }) => queryHeads.count));
  return (length) => {
    if (length < denseBelow || (last > 0 && length - last < block)) return undefined;
    checkIsCoarse(name, keyBlock ?? [cellKey, side], length);
    const scores = heads * (block / side) * Math.ceil(length / side);
    if (scores > MOST_NUMBERS) {
      throw new UserError(
        `${name} would hold ${scores} scores for a block of this prompt, and the limit is ${MOST_NUMBERS}: raise its ${cellKey} or lower its block`,
      );
    }
    // At worst, each head lists every key and every value by itself.
    const blocks = Math.floor(MOST_NUMBERS / Math.max(scores, 2 * heads * length));
    return { settings, alignment: block, longestChunk: block * Math.max(1, blocks) };
  };
}
