import type { BlockGeometry } from "./block-geometry.ts";
import type { BlockHashes } from "./block-hashes.ts";

/** A full block of one cache group that the workers keep under an id. */
export interface SharedBlock {
  readonly id: number;
  readonly group: number;
  readonly index: number;
  readonly hash: string;
  /** Open sequences that have it. */
  holders: number;
}

export interface Prefix {
  /** In blocks. */
  length: number;
  /** For each group, the blocks that the next token reads. */
  blocks: SharedBlock[][];
}

/** Finds the cached blocks of each group by their hashes. */
export class PrefixIndex {
  private readonly groups: Map<string, SharedBlock>[];

  constructor(private readonly geometry: BlockGeometry) {
    this.groups = geometry.costs.map(() => new Map());
  }

  get(group: number, hash: string): SharedBlock | undefined {
    return this.groups[group].get(hash);
  }

  hasInEveryGroup(hash: string): boolean {
    return this.groups.every((blocks) => blocks.has(hash));
  }

  add(block: SharedBlock): void {
    this.groups[block.group].set(block.hash, block);
  }

  remove(block: SharedBlock): void {
    this.groups[block.group].delete(block.hash);
  }

  /** A gap in a window's blocks rules out only the lengths whose window covers it, so the search goes on past it. */
  longestPrefix(hashes: BlockHashes, maxBlocks: number): Prefix {
    const lastGaps = this.groups.map(() => -1);
    const hasGapFor = (length: number) => lastGaps.some((gap, group) => gap >= this.firstBlock(group, length));
    let length = 0;
    for (let index = 0; index < maxBlocks && !hasGapFor(maxBlocks); index++) {
      const hash = hashes.at(index);
      for (const [group, blocks] of this.groups.entries()) if (!blocks.has(hash)) lastGaps[group] = index;
      if (!hasGapFor(index + 1)) length = index + 1;
    }
    const blocks = this.groups.map((cached, group) => {
      const first = this.firstBlock(group, length);
      return Array.from({ length: length - first }, (_, place) => cached.get(hashes.at(first + place)) as SharedBlock);
    });
    return { length, blocks };
  }

  private firstBlock(group: number, prefixLength: number): number {
    return this.geometry.firstBlock(group, prefixLength * this.geometry.blockTokens);
  }
}
