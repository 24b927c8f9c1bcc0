import type { Shard } from "../../common/model/shard-plan.ts";
import type { PageLists } from "./page-lists.ts";

/** How many of the first `positions` a rank keeps, when they are dealt round-robin. */
export function entriesAmong(positions: number, { index, count }: Shard["tokenSplit"]): number {
  return Math.max(Math.ceil((positions - index) / count), 0);
}

/** What one sequence holds on one rank. Its position counts tokens; its lists count the entries that are left of them. */
export class SequenceCache {
  /** A policy has evicted from its first group, or may have. */
  edited = false;
  /** Added to a token's position in the first group. */
  renumbering = 0;
  /** No token reads entries from before these positions: in the first group, and in the others. */
  readonly horizons = [0, 0];
  /** Its row in every layer's state. */
  slot = 0;
  promptLength = 0;

  constructor(
    /** By cache group. */
    readonly groups: readonly PageLists[],
    private readonly tokenSplit: Shard["tokenSplit"],
    public position: number,
  ) {}

  /** Takes or returns pages, so that the sequence ends just before `position`. */
  moveTo(position: number): void {
    const change = entriesAmong(position, this.tokenSplit) - entriesAmong(this.position, this.tokenSplit);
    this.position = position;
    for (const lists of this.groups) {
      if (change > 0) lists.extend(change);
      else if (change < 0) lists.shorten(-change);
    }
  }

  release(): void {
    for (const lists of this.groups) lists.shorten();
  }
}
