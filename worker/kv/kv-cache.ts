import { stateBytes } from "../../common/model/architectures/state.ts";
import {
  type CachePlane,
  cacheGroups,
  cachePlanes,
  poolKey,
  poolTypeOf,
  streamWindows,
} from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { entryBytes, type PoolType } from "../../common/model/entry-bytes.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import { listNames, sharedKey } from "../../common/redis/page-keys.ts";
import type { Device, PagePool } from "../../kernels/device.ts";
import type { Attention, CacheLists } from "../../kernels/program.ts";
import type { BlockIds, KvReport, PoolSize, PoolUsage } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { PageAllocator } from "./page-allocator.ts";
import { PageLists } from "./page-lists.ts";
import { SequenceCache } from "./sequence-cache.ts";
import { StateSlots } from "./state-slots.ts";
import type { Pager } from "./tiers/pager.ts";
import type { Named } from "./tiers/redis-tier.ts";
import type { TieredPool } from "./tiers/tiered-pool.ts";

/** Where one stream of a layer keeps its entries. */
export interface LayerCache {
  layer: number;
  group: number;
  /** As `cachePlanes` lists them. */
  planes: CacheLists[];
  /** How the layer's queries meet its entries. The model sets it as it loads. */
  reader?: Attention;
  /** For the first plane's entries. Made when a policy first needs it. */
  bias?: PagePool;
}

interface Pool {
  pages: PagePool;
  pageBytes: number;
  pagesPerBlock: number;
  allocator: PageAllocator;
  deviceFrames: number;
  bias?: PagePool;
  tiers?: TieredPool;
  /** Their contents may still be read by operations that are recorded and have not run. */
  freed: number[];
}

interface CacheSizes {
  blockSize: number;
  poolBlocks: number;
  maxSequences?: number;
  exact: boolean;
  int8Kv?: boolean;
}

export interface Offloading {
  pager: Pager;
  /** Present if there is a Redis. */
  sharedKeyPrefix?: string;
}

/** A rank's pages, in one pool for each width of entry, and the blocks that the coordinator has asked to keep. */
export class KvCache {
  /** By layer. */
  readonly streams: LayerCache[][];
  /** The first stream of each, which for most is the only one. */
  readonly layers: LayerCache[];
  readonly slots: StateSlots;
  readonly type: PoolType;
  poolBytes = 0;
  pager?: Pager;
  private sharedKeyPrefix?: string;
  /** By group and list. */
  private readonly listNames: string[][] = [];
  readonly blockSize: number;
  private readonly pools = new Map<string, Pool>();
  /** For each group, the pool and the allocator of each list. */
  private readonly listPools: Pool[][] = [];
  private allocators: PageAllocator[][] = [];
  private readonly unpublished = new Map<Pool, Named[]>();
  private readonly cachedBlocks = new Map<number, { group: number; pages: Int32Array }>();

  constructor(
    private readonly device: Device,
    config: ModelConfig,
    private readonly shard: Shard,
    { blockSize, poolBlocks, maxSequences = 1, ...precision }: CacheSizes,
  ) {
    this.blockSize = blockSize;
    this.type = poolTypeOf(precision);
    this.slots = new StateSlots(maxSequences, stateBytes(config, shard, this.type));
    this.streams = config.layers.map(() => []);
    let nextList = 0;
    for (const [group, { window = 0 }] of cacheGroups(config).entries()) {
      [this.listPools[group], this.listNames[group]] = [[], []];
      for (const [layer, { attention }] of config.layers.entries()) {
        for (const [stream, own] of streamWindows(attention).entries()) {
          if (own !== window) continue;
          this.listNames[group].push(...listNames(config, layer, shard, stream));
          const planes = cachePlanes(config, attention, shard).map((plane) => {
            const pool = this.poolOf(plane);
            pool.pagesPerBlock += plane.heads;
            this.listPools[group].push(...Array<Pool>(plane.heads).fill(pool));
            nextList += plane.heads;
            return { pool: pool.pages, first: nextList - plane.heads, count: plane.heads };
          });
          this.streams[layer][stream] = { layer, group, planes };
        }
      }
    }
    this.layers = this.streams.map(([first], layer) => first ?? { layer, group: 0, planes: [] });
    this.resize({ blocks: poolBlocks, deviceBlocks: poolBlocks, hostBlocks: 0 });
  }

  /** Empties the pools, so it comes before any sequence is opened. */
  resize({ blocks, deviceBlocks, hostBlocks }: PoolSize, offloading?: Offloading): void {
    this.poolBytes = 0;
    this.pager = offloading?.pager;
    this.sharedKeyPrefix = offloading?.sharedKeyPrefix;
    for (const pool of this.pools.values()) {
      const [pages, deviceFrames, hostFrames] = [blocks, deviceBlocks, hostBlocks].map(
        (count) => count * pool.pagesPerBlock,
      );
      pool.tiers = this.pager?.addPool(pool.pages, { pages, deviceFrames, hostFrames }, () => pool.allocator.used);
      pool.deviceFrames = pool.tiers ? pool.tiers.scrapFrame + 1 : deviceFrames;
      this.device.resizePool(pool.pages, pool.deviceFrames);
      pool.allocator = new PageAllocator(pages, pool.tiers && ((page) => pool.freed.push(page)));
      this.poolBytes += deviceFrames * pool.pageBytes;
    }
    this.allocators = this.listPools.map((pools) => pools.map(({ allocator }) => allocator));
  }

  /** A sequence at `position`, where the cached blocks of each group end. */
  open(cachedBlocks: readonly BlockIds[], position: number): SequenceCache {
    const { tokenSplit } = this.shard;
    const groups = this.allocators.map((allocators, group) => {
      const { ids = [], remoteHashes = [] } = cachedBlocks.at(group) ?? {};
      const firstBlock = position / (this.blockSize * tokenSplit.count) - ids.length - remoteHashes.length;
      const lists = new PageLists(allocators, this.blockSize, firstBlock);
      for (const id of ids) lists.shareBlock(this.cachedBlock(id).pages);
      return lists;
    });
    return new SequenceCache(groups, tokenSplit, position);
  }

  /** Gives a sequence that has just opened the pages of its blocks in Redis. Each is fetched when a layer needs it. */
  adoptRemoteBlocks(sequence: SequenceCache, cachedBlocks: readonly BlockIds[]): void {
    for (const [group, { ids, remoteHashes }] of cachedBlocks.entries()) {
      if (remoteHashes.length === 0) continue;
      const lists = sequence.groups[group];
      lists.extend(remoteHashes.length * this.blockSize);
      for (const [list, { tiers }] of this.listPools[group].entries()) {
        const pages = lists.pagesOf(list).subarray(ids.length);
        for (const [place, hash] of remoteHashes.entries())
          tiers?.inRedis?.adopt(pages[place], this.keyOf(hash, group, list));
      }
    }
  }

  cacheBlock(id: number, sequence: SequenceCache, group: number, index: number, hash = ""): void {
    const pages = sequence.groups[group].block(index);
    for (const [list, allocator] of this.allocators[group].entries()) allocator.cache(pages[list]);
    this.cachedBlocks.set(id, { group, pages });
    this.offer(id, hash, false);
  }

  /** The number of a group's first list, since a sequence counts each group's lists from 0. */
  firstListOf(group: number): number {
    return this.listPools.slice(0, group).reduce((sum, { length }) => sum + length, 0);
  }

  /** Queues a cached block for `publish`. */
  offer(id: number, hash: string, again: boolean): void {
    if (!this.sharedKeyPrefix) return;
    const { group, pages } = this.cachedBlock(id);
    for (const [list, pool] of this.listPools[group].entries()) {
      const queue = this.unpublished.get(pool) ?? [];
      this.unpublished.set(pool, queue);
      queue.push({ page: pages[list], key: this.keyOf(hash, group, list), again });
    }
  }

  /** Offers Redis the blocks cached since the last call, which must still be. */
  async publish(): Promise<void> {
    for (const [{ tiers }, pages] of this.unpublished) await tiers?.publish(pages);
    this.unpublished.clear();
  }

  /** Takes freed pages out of their tiers. No recorded operation may still be waiting to run. */
  dropFreed(): void {
    for (const { tiers, freed, allocator } of this.pools.values()) {
      for (const page of freed.splice(0)) if (allocator.isFree(page)) tiers?.drop(page);
    }
  }

  evictBlock(id: number): void {
    const { group, pages } = this.cachedBlock(id);
    for (const [list, allocator] of this.allocators[group].entries()) allocator.uncache(pages[list]);
    this.cachedBlocks.delete(id);
  }

  /** With tiers, a bias is also kept under its page's number, from where it follows the page onto the device. */
  biasOf(layer: number): { byFrame: PagePool; byPage?: PagePool } {
    const pool = this.listPools[0][this.layers[layer].planes[0].first];
    const { tiers } = pool;
    pool.bias ??= this.device.pagePool("float32", pool.deviceFrames, this.blockSize, 1);
    this.layers[layer].bias = pool.bias;
    if (!tiers) return { byFrame: pool.bias };
    tiers.bias ??= {
      byFrame: pool.bias,
      byPage: this.device.hostPool("float32", tiers.sizes.pages, this.blockSize, 1),
    };
    return tiers.bias;
  }

  /** In the first group. Its pools fill unevenly when layers differ in width and in length, so the fullest counts. */
  heldBy(sequence: SequenceCache): Pick<KvReport, "heldBytes" | "heldBlocks"> {
    const held = { heldBytes: 0, heldBlocks: 0 };
    for (const pool of this.pools.values()) {
      let [pages, lists] = [0, 0];
      this.listPools[0].forEach((own, list) => {
        if (own !== pool) return;
        pages += sequence.groups[0].pageCount(list);
        lists++;
      });
      held.heldBytes += pages * pool.pageBytes;
      if (lists > 0) held.heldBlocks = Math.max(held.heldBlocks, Math.ceil(pages / lists));
    }
    return held;
  }

  usage(): PoolUsage {
    const usage = { freePages: 0, heldPages: 0, cachedPages: 0 };
    let usedBytes = this.slots.usedBytes;
    for (const { allocator, pageBytes } of this.pools.values()) {
      const { free, held, cached } = allocator.counts();
      usage.freePages += free;
      usage.heldPages += held;
      usage.cachedPages += cached;
      usedBytes += (held + cached) * pageBytes;
    }
    if (!this.pager) return { ...usage, usedBytes: `${usedBytes}` };
    const { deviceBytes, ...tiers } = this.pager.usage();
    return { ...usage, usedBytes: `${deviceBytes + this.slots.usedBytes}`, tiers };
  }

  private poolOf(plane: CachePlane): Pool {
    const known = this.pools.get(poolKey(plane));
    if (known) return known;
    const pages = this.device.pagePool(this.type, 1, this.blockSize / (plane.every ?? 1), plane.width);
    const pageBytes = pages.pageEntries * entryBytes(this.type, plane.width);
    const pool = { pages, pageBytes, pagesPerBlock: 0, allocator: new PageAllocator(0), deviceFrames: 0, freed: [] };
    this.pools.set(poolKey(plane), pool);
    return pool;
  }

  private keyOf(hash: string, group: number, list: number): string {
    return sharedKey(this.sharedKeyPrefix ?? "", hash, this.listNames[group][list]);
  }

  private cachedBlock(id: number): { group: number; pages: Int32Array } {
    const block = this.cachedBlocks.get(id);
    if (!block) throw new Error(`block ${id} is not cached`);
    return block;
  }
}
