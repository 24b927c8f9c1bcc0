import { type CacheGroup, readsInWindow } from "../../common/model/cache-layout.ts";

export interface GeometryOptions {
  groups: readonly CacheGroup[];
  blockSize: number;
  decodeContextParallelSize: number;
  maxNumBatchedTokens: number;
}

/** Which blocks a sequence needs, and what they cost. A block costs as many units as its cache group has streams. */
export class BlockGeometry {
  /** The positions that a block covers, over all the ranks that split them. */
  readonly blockTokens: number;
  /** Of one block of each group. */
  readonly costs: readonly number[];
  /** Of a block in every group. */
  readonly fullCost: number;
  private readonly windows: readonly number[];
  private readonly longestChunk: number;

  constructor({ groups, blockSize, decodeContextParallelSize, maxNumBatchedTokens }: GeometryOptions) {
    this.blockTokens = blockSize * decodeContextParallelSize;
    this.costs = groups.map(({ layers }) => layers.length);
    this.fullCost = this.costs.reduce((sum, cost) => sum + cost);
    this.windows = groups.map(({ window }) => window ?? Number.POSITIVE_INFINITY);
    this.longestChunk = maxNumBatchedTokens;
  }

  blocksFor(tokens: number): number {
    return Math.ceil(tokens / this.blockTokens);
  }

  fullBlocksIn(tokens: number): number {
    return Math.floor(tokens / this.blockTokens);
  }

  /** The earliest block of a group that the token at `position` reads. */
  firstBlock(group: number, position: number): number {
    return this.fullBlocksIn(Math.max(0, position - this.windows[group] + 1));
  }

  /** The most that a sequence holds on its way from `start` to `end`, in chunks of at most `chunk` tokens. */
  peakCost(start: number, end: number, chunk = this.longestChunk): number {
    return this.costs.reduce((sum, cost, group) => {
      const span = this.windows[group] - 1 + Math.min(chunk, this.longestChunk);
      // At worst the span begins on a block's last position.
      const spanBlocks = 1 + this.blocksFor(span - 1);
      return sum + cost * Math.min(spanBlocks, this.blocksFor(end) - this.firstBlock(group, start));
    }, 0);
  }

  /** How many of a sequence's blocks an eviction spares. One more stays: its lists' pages no longer end with its blocks. */
  sparedBlocks(blocks: number, heldBlocks: number): number {
    return Math.max(0, blocks - heldBlocks - 1);
  }

  /** The entries that one query head reads in all layers, over the first `length` tokens. */
  readsUpTo(length: number): number {
    return this.costs.reduce((sum, layers, group) => sum + layers * readsInWindow(length, this.windows[group]), 0);
  }

  /** The longest sequence whose peak fits the pool, given a length that does not. */
  longestFit(poolBlocks: number, tooLong: number): number {
    let [fits, fails] = [0, tooLong];
    while (fails - fits > 1) {
      const length = Math.floor((fits + fails) / 2);
      if (this.peakCost(0, length) <= poolBlocks * this.fullCost) fits = length;
      else fails = length;
    }
    return fits;
  }
}
