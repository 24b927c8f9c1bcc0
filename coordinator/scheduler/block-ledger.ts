import type { StepPlan } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { BlockHashes } from "./block-hashes.ts";
import { EvictionQueue } from "./eviction-queue.ts";
import { IdPool } from "./id-pool.ts";

/** A full block that the workers keep under an id. */
export interface SharedBlock {
  readonly id: number;
  readonly hash: string;
  /** Open sequences that have it. */
  holders: number;
}

/** The blocks of one open sequence. Only the ledger changes it. */
export interface BlockTable {
  readonly sequenceId: number;
  readonly hashes: BlockHashes;
  size: number;
  /** One entry for each block offered to the cache: undefined where another sequence's copy was there first. */
  readonly shared: (SharedBlock | undefined)[];
}

export interface BlockUsage {
  free: number;
  held: number;
  cached: number;
}

export type LedgerChanges = Pick<StepPlan, "cacheBlocks" | "closeSequences" | "evictBlocks">;

const noChanges = (): LedgerChanges => ({ cacheBlocks: [], closeSequences: [], evictBlocks: [] });

/** Mirrors the workers' pools in blocks, and collects the changes that they must be told of. */
export class BlockLedger {
  private readonly byHash = new Map<string, SharedBlock>();
  private readonly unheld = new EvictionQueue<SharedBlock>();
  private readonly blockIds = new IdPool();
  private readonly sequenceIds = new IdPool();
  private changes = noChanges();
  private free: number;
  private held = 0;

  constructor(poolBlocks: number) {
    this.free = poolBlocks;
  }

  get usage(): BlockUsage {
    return { free: this.free, held: this.held, cached: this.unheld.size };
  }

  /** Blocks that are free or can be evicted. */
  get available(): number {
    return this.free + this.unheld.size;
  }

  has(hash: string): boolean {
    return this.byHash.has(hash);
  }

  findPrefix(hashes: BlockHashes, maxBlocks: number): SharedBlock[] {
    const prefix: SharedBlock[] = [];
    while (prefix.length < maxBlocks) {
      const block = this.byHash.get(hashes.at(prefix.length));
      if (!block) break;
      prefix.push(block);
    }
    return prefix;
  }

  open(hashes: BlockHashes, prefix: readonly SharedBlock[]): BlockTable {
    for (const block of prefix) {
      if (block.holders++ > 0) continue;
      this.unheld.remove(block);
      this.held++;
    }
    return { sequenceId: this.sequenceIds.take(), hashes, size: prefix.length, shared: [...prefix] };
  }

  /** Evicts only as much as it must. The blocks must be available. */
  grow(table: BlockTable, size: number): void {
    for (; table.size < size; table.size++) {
      if (this.free === 0) this.forget(this.unheld.takeOldest());
      this.free--;
      this.held++;
    }
  }

  /** Offers the table's first blocks to the prefix cache. The workers must have filled them already. */
  share(table: BlockTable, fullBlocks: number): void {
    while (table.shared.length < fullBlocks) table.shared.push(this.shareIfNew(table, table.shared.length));
  }

  /** Releases from the last block to the first, so that a tail is evicted before the head it depends on. */
  close(table: BlockTable): void {
    for (let index = table.shared.length - 1; index >= 0; index--) {
      table.shared[index] ??= this.shareIfNew(table, index);
      const own = table.shared[index];
      if (own && --own.holders === 0) this.held--;
      // A private copy's later blocks are reached through the shared one, which must outlast them.
      const block = own ?? this.byHash.get(table.hashes.at(index));
      if (block?.holders === 0) this.unheld.touch(block);
    }
    this.releasePrivateBlocks(table);
  }

  /** Closes a sequence whose KV cannot be trusted: the cache keeps only what another sequence holds. */
  discard(table: BlockTable): void {
    for (const block of table.shared) {
      if (!block || --block.holders > 0) continue;
      this.held--;
      this.forget(block);
    }
    this.releasePrivateBlocks(table);
  }

  takeChanges(): LedgerChanges {
    const changes = this.changes;
    this.changes = noChanges();
    // Not sooner: a plan caches before it evicts, so an id must not have two meanings in one plan.
    this.blockIds.giveBack(changes.evictBlocks);
    this.sequenceIds.giveBack(changes.closeSequences);
    return changes;
  }

  private shareIfNew(table: BlockTable, index: number): SharedBlock | undefined {
    const hash = table.hashes.at(index);
    if (this.byHash.has(hash)) return undefined;
    const block = { id: this.blockIds.take(), hash, holders: 1 };
    this.byHash.set(hash, block);
    this.changes.cacheBlocks.push({ blockId: block.id, sequenceId: table.sequenceId, index, group: 0 });
    return block;
  }

  private forget(block: SharedBlock): void {
    this.byHash.delete(block.hash);
    this.changes.evictBlocks.push(block.id);
    this.free++;
  }

  private releasePrivateBlocks(table: BlockTable): void {
    const count = table.size - table.shared.filter(Boolean).length;
    this.held -= count;
    this.free += count;
    this.changes.closeSequences.push(table.sequenceId);
  }
}
