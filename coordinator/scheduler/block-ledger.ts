import type { BlockIds, StepPlan } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { BlockGeometry } from "./block-geometry.ts";
import type { BlockHashes } from "./block-hashes.ts";
import { EvictionQueue } from "./eviction-queue.ts";
import { IdPool } from "./id-pool.ts";
import { type Prefix, PrefixIndex, type SharedBlock } from "./prefix-index.ts";

/** What a sequence holds in one cache group: the blocks from `first` to the table's end. */
interface Holding {
  first: number;
  /** By index. An offered block that is missing is a private copy: another sequence's was there first. */
  readonly shared: Map<number, SharedBlock>;
}

/** The blocks of one open sequence. Only the ledger changes it. */
export interface BlockTable {
  readonly sequenceId: number;
  readonly hashes: BlockHashes;
  readonly holdings: readonly Holding[];
  /** The index after its last block. */
  end: number;
  /** Blocks before this index have been offered to the cache. */
  offered: number;
  /** A policy has rewritten its first group, whose pages are now its own and belong to no block. */
  edited: boolean;
  /** What it holds less than that group's blocks. Negative while it has room set aside to copy into. */
  spared: number;
}

/** In the geometry's units of cost. */
export interface BlockUsage {
  free: number;
  held: number;
  cached: number;
}

export type LedgerChanges = Pick<
  StepPlan,
  "cacheBlocks" | "republishBlocks" | "releaseBlocks" | "closeSequences" | "evictBlocks"
>;

const noChanges = (): LedgerChanges => ({
  cacheBlocks: [],
  republishBlocks: [],
  releaseBlocks: [],
  closeSequences: [],
  evictBlocks: [],
});

/** Mirrors the workers' pools, and collects the changes that they must be told of. */
export class BlockLedger {
  readonly index: PrefixIndex;
  readonly capacity: number;
  /** Without Redis. The prefix cache stays within it, since what is beyond can be looked up there. */
  readonly localCapacity: number;
  /** While Redis cannot be relied on, running sequences must stay within it too. */
  confined = false;
  private readonly unheld = new EvictionQueue<SharedBlock>();
  private readonly blockIds = new IdPool();
  private readonly sequenceIds = new IdPool();
  private changes = noChanges();
  private readonly republishing = new Set<number>();
  private free: number;
  private held = 0;

  constructor(
    private readonly geometry: BlockGeometry,
    poolBlocks: number,
    localBlocks = poolBlocks,
  ) {
    this.localCapacity = localBlocks * geometry.fullCost;
    this.index = new PrefixIndex(geometry);
    this.capacity = poolBlocks * geometry.fullCost;
    this.free = this.capacity;
  }

  get usage(): BlockUsage {
    return { free: this.free, held: this.held, cached: this.capacity - this.held - this.free };
  }

  /** What is free or can be evicted. */
  get available(): number {
    return (this.confined ? this.localCapacity : this.capacity) - this.held;
  }

  costOf({ holdings, end, spared }: BlockTable): number {
    const { costs } = this.geometry;
    return holdings.reduce((sum, { first }, group) => sum + (end - first) * costs[group], -spared * costs[0]);
  }

  /** The most positions that the table could cover if it took all that is available. */
  reach(table: BlockTable): number {
    return (table.end + Math.floor(this.available / this.geometry.fullCost)) * this.geometry.blockTokens;
  }

  /** The blocks from the prefix's end up to `end` come from Redis, into pages of the sequence's own. */
  open(hashes: BlockHashes, prefix: Prefix, end = prefix.length): BlockTable {
    const { geometry } = this;
    const holdings = prefix.blocks.map((blocks, group) => {
      const first = geometry.firstBlock(group, end * geometry.blockTokens);
      return {
        first,
        shared: new Map(blocks.filter(({ index }) => index >= first).map((block) => [block.index, block])),
      };
    });
    for (const block of holdings.flatMap(({ shared }) => [...shared.values()])) {
      if (block.holders++ > 0) continue;
      this.unheld.remove(block);
      this.held += geometry.costs[block.group];
    }
    for (const [group, { first, shared }] of holdings.entries())
      this.hold((end - first - shared.size) * geometry.costs[group]);
    return {
      sequenceId: this.sequenceIds.take(),
      hashes,
      holdings,
      end,
      offered: prefix.length,
      edited: false,
      spared: 0,
    };
  }

  /** What the ranks need to open a table that has just been. */
  blocksOf({ holdings, hashes, end }: BlockTable): BlockIds[] {
    return holdings.map(({ first, shared }) => ({
      ids: Array.from(shared.values(), ({ id }) => id),
      remoteHashes: Array.from({ length: end - first - shared.size }, (_, place) =>
        hashes.at(first + shared.size + place),
      ),
    }));
  }

  /** Makes the table cover `length` positions, which must be within reach. Evicts only as much as it must. */
  resize(table: BlockTable, length: number): void {
    const end = this.geometry.blocksFor(length);
    this.hold((end - table.end) * this.geometry.fullCost);
    table.end = end;
  }

  /** What an edit takes before it gives any back: it cannot write to shared pages, so it copies what it keeps of them. */
  copyCost({ holdings }: BlockTable, kept: number): number {
    return Math.min(holdings[0].shared.size, this.geometry.blocksFor(kept) + 1) * this.geometry.costs[0];
  }

  /** Takes out of the cache the blocks that no other sequence holds, so that an edit needs no room to copy them. */
  reclaim(table: BlockTable): void {
    const { shared } = table.holdings[0];
    for (const block of shared.values()) {
      if (block.holders > 1) continue;
      shared.delete(block.index);
      this.uncache(block);
    }
    table.offered = 0;
  }

  /** The cost must be available. */
  beginEdit(table: BlockTable, copyCost: number): void {
    this.hold(copyCost);
    table.spared -= copyCost / this.geometry.costs[0];
  }

  /** `heldBlocks` would cover the first group's pages on the fullest rank. */
  endEdit(table: BlockTable, heldBlocks: number): void {
    const [cost] = this.geometry.costs;
    const { shared } = table.holdings[0];
    const spared = Math.max(table.spared, this.geometry.sparedBlocks(table.end, heldBlocks));
    const growth = (table.spared + shared.size - spared) * cost;
    for (const index of [...shared.keys()].sort((a, b) => b - a)) this.letGo(table, 0, index);
    this.hold(growth);
    table.spared = spared;
    table.edited = true;
  }

  /** Offers the full blocks of the first `length` positions to the prefix cache. The workers must have filled them. */
  share(table: BlockTable, length: number): void {
    if (table.edited) return;
    for (; table.offered < this.geometry.fullBlocksIn(length); table.offered++) {
      for (const [group, { first }] of table.holdings.entries())
        if (table.offered >= first) this.shareIfNew(table, group, table.offered);
    }
  }

  /** Has the ranks write to Redis whatever the cache still has of a block. */
  republish(hash: string): void {
    for (const group of this.geometry.costs.keys()) {
      const block = this.index.get(group, hash);
      const isQueued = ({ blockId }: { blockId: number }) => blockId === block?.id;
      if (block && !this.republishing.has(block.id) && !this.changes.cacheBlocks.some(isQueued)) {
        this.republishing.add(block.id);
        this.changes.republishBlocks.push({ blockId: block.id, hash });
      }
    }
  }

  /** Lets go of the blocks that no token from `position` on will read. */
  slideWindows(table: BlockTable, position: number): void {
    for (const [group, holding] of table.holdings.entries()) {
      const beforeIndex = this.geometry.firstBlock(group, position);
      if (beforeIndex <= holding.first) continue;
      for (; holding.first < beforeIndex; holding.first++) this.letGo(table, group, holding.first);
      this.changes.releaseBlocks.push({ sequenceId: table.sequenceId, group, beforeIndex });
    }
  }

  /** Releases from the last block to the first, so that a tail is evicted before the head it depends on. */
  close(table: BlockTable): void {
    if (table.edited) {
      this.hold((table.spared - table.end) * this.geometry.costs[0]);
      table.holdings[0].first = table.end;
    }
    const earliest = Math.min(...table.holdings.map(({ first }) => first));
    for (let index = table.end - 1; index >= earliest; index--) {
      for (const [group, { first }] of table.holdings.entries()) if (index >= first) this.letGo(table, group, index);
    }
    this.changes.closeSequences.push(table.sequenceId);
  }

  /** Closes a sequence whose KV cannot be trusted: the cache keeps only what another sequence holds. */
  discard(table: BlockTable): void {
    const { offered, hashes } = table;
    table.offered = 0;
    this.close(table);
    for (let index = 0; index < offered; index++) {
      for (const group of table.holdings.keys()) {
        const block = this.index.get(group, hashes.at(index));
        if (block?.holders === 0) this.forget(block);
      }
    }
  }

  takeChanges(): LedgerChanges {
    while (this.capacity - this.free > Math.max(this.localCapacity, this.held)) this.forget(this.unheld.takeOldest());
    const changes = this.changes;
    this.changes = noChanges();
    this.republishing.clear();
    // Not sooner: a plan caches before it evicts, so an id must not have two meanings in one plan.
    this.blockIds.giveBack(changes.evictBlocks);
    this.sequenceIds.giveBack(changes.closeSequences);
    return changes;
  }

  /** Returns the cache's block for that place, whoever computed it. */
  private shareIfNew(table: BlockTable, group: number, index: number): SharedBlock {
    const hash = table.hashes.at(index);
    const earlier = this.index.get(group, hash);
    if (earlier) return earlier;
    const block = { id: this.blockIds.take(), group, index, hash, holders: 1 };
    this.index.add(block);
    table.holdings[group].shared.set(index, block);
    this.changes.cacheBlocks.push({ blockId: block.id, sequenceId: table.sequenceId, index, group, hash });
    return block;
  }

  private letGo(table: BlockTable, group: number, index: number): void {
    const { shared } = table.holdings[group];
    const cost = this.geometry.costs[group];
    // A private copy takes the place of an evicted original, or else keeps the original as fresh as its later blocks.
    const block = shared.get(index) ?? (index < table.offered ? this.shareIfNew(table, group, index) : undefined);
    if (block && shared.delete(index)) {
      if (--block.holders === 0) this.held -= cost;
    } else {
      this.held -= cost;
      this.free += cost;
    }
    if (block?.holders === 0) this.unheld.touch(block);
  }

  private hold(cost: number): void {
    while (this.free < cost) this.forget(this.unheld.takeOldest());
    this.free -= cost;
    this.held += cost;
  }

  private forget(block: SharedBlock): void {
    this.unheld.remove(block);
    this.uncache(block);
    this.free += this.geometry.costs[block.group];
  }

  private uncache(block: SharedBlock): void {
    this.index.remove(block);
    this.changes.evictBlocks.push(block.id);
  }
}
