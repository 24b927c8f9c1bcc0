import { cacheGroups, cachePlanes, poolTypeOf } from "../../common/model/cache-layout.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { entryBytes } from "../../common/model/entry-bytes.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import type { Device, PagePool } from "../../kernels/device.ts";
import type { Attention, CacheLists } from "../../kernels/program.ts";
import type { BlockIds, KvReport, PoolUsage } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { PageAllocator } from "./page-allocator.ts";
import { PageLists } from "./page-lists.ts";
import { SequenceCache } from "./sequence-cache.ts";

/** Where one layer keeps its entries. */
export interface LayerCache {
  layer: number;
  group: number;
  /** As `cachePlanes` lists them. */
  planes: CacheLists[];
  /** How the layer's queries meet its entries. The model sets it as it loads. */
  reader?: Pick<Attention, "keys" | "scale">;
  /** For the first plane's entries. Made when a policy first needs it. */
  bias?: PagePool;
}

interface Pool {
  pages: PagePool;
  pageBytes: number;
  pagesPerBlock: number;
  allocator: PageAllocator;
  bias?: PagePool;
}

/** A rank's pages, in one pool for each width of entry, and the blocks that the coordinator has asked to keep. */
export class KvCache {
  readonly layers: LayerCache[] = [];
  poolBytes = 0;
  private poolBlocks = 0;
  private readonly blockSize: number;
  private readonly pools = new Map<number, Pool>();
  /** For each group, the pool and the allocator of each list. */
  private readonly listPools: Pool[][] = [];
  private allocators: PageAllocator[][] = [];
  private readonly cachedBlocks = new Map<number, { group: number; pages: Int32Array }>();

  constructor(
    private readonly device: Device,
    config: ModelConfig,
    private readonly shard: Shard,
    {
      blockSize,
      poolBlocks,
      ...precision
    }: { blockSize: number; poolBlocks: number; exact: boolean; int8Kv?: boolean },
  ) {
    this.blockSize = blockSize;
    const planes = config.layers.map(({ attention }) => cachePlanes(config, attention, shard));
    const poolOf = (width: number): Pool => {
      const known = this.pools.get(width);
      if (known) return known;
      const pagesPerBlock = planes.flat().reduce((sum, plane) => sum + (plane.width === width ? plane.heads : 0), 0);
      const pages = device.pagePool(poolTypeOf(precision), 1, blockSize, width);
      const pageBytes = blockSize * entryBytes(pages.type, width);
      const pool = { pages, pageBytes, pagesPerBlock, allocator: new PageAllocator(0) };
      this.pools.set(width, pool);
      return pool;
    };

    let nextList = 0;
    for (const [group, { layers }] of cacheGroups(config).entries()) {
      this.listPools[group] = [];
      for (const layer of layers) {
        this.layers[layer] = { layer, group, planes: [] };
        for (const { heads, width } of planes[layer]) {
          const pool = poolOf(width);
          this.layers[layer].planes.push({ pool: pool.pages, first: nextList, count: heads });
          this.listPools[group].push(...Array<Pool>(heads).fill(pool));
          nextList += heads;
        }
      }
    }
    this.resize(poolBlocks);
  }

  /** Empties the pools, so it comes before any sequence is opened. */
  resize(poolBlocks: number): void {
    this.poolBytes = 0;
    this.poolBlocks = poolBlocks;
    for (const pool of this.pools.values()) {
      const count = poolBlocks * pool.pagesPerBlock;
      this.device.resizePool(pool.pages, count);
      pool.allocator = new PageAllocator(count);
      this.poolBytes += count * pool.pageBytes;
    }
    this.allocators = this.listPools.map((pools) => pools.map(({ allocator }) => allocator));
  }

  /** A sequence at `position`, where the cached blocks of each group end. */
  open(cachedBlocks: readonly BlockIds[], position: number): SequenceCache {
    const { tokenSplit } = this.shard;
    const groups = this.allocators.map((allocators, group) => {
      const ids = cachedBlocks.at(group)?.ids ?? [];
      const lists = new PageLists(
        allocators,
        this.blockSize,
        position / (this.blockSize * tokenSplit.count) - ids.length,
      );
      for (const id of ids) lists.shareBlock(this.cachedBlock(id).pages);
      return lists;
    });
    return new SequenceCache(groups, tokenSplit, position);
  }

  cacheBlock(id: number, sequence: SequenceCache, group: number, index: number): void {
    const pages = sequence.groups[group].block(index);
    for (const [list, allocator] of this.allocators[group].entries()) allocator.cache(pages[list]);
    this.cachedBlocks.set(id, { group, pages });
  }

  evictBlock(id: number): void {
    const { group, pages } = this.cachedBlock(id);
    for (const [list, allocator] of this.allocators[group].entries()) allocator.uncache(pages[list]);
    this.cachedBlocks.delete(id);
  }

  biasOf(layer: number): PagePool {
    const pool = this.listPools[0][this.layers[layer].planes[0].first];
    pool.bias ??= this.device.pagePool("float32", this.poolBlocks * pool.pagesPerBlock, this.blockSize, 1);
    this.layers[layer].bias = pool.bias;
    return pool.bias;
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
    let usedBytes = 0;
    for (const { allocator, pageBytes } of this.pools.values()) {
      const { free, held, cached } = allocator.counts();
      usage.freePages += free;
      usage.heldPages += held;
      usage.cachedPages += cached;
      usedBytes += (held + cached) * pageBytes;
    }
    return { ...usage, usedBytes: `${usedBytes}` };
  }

  private cachedBlock(id: number): { group: number; pages: Int32Array } {
    const block = this.cachedBlocks.get(id);
    if (!block) throw new Error(`block ${id} is not cached`);
    return block;
  }
}
