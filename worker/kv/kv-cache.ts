import type { Device, PagePool } from "../../kernels/device.ts";
import type { CacheLists } from "../../kernels/program.ts";
import type { PoolUsage } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { PageAllocator } from "./page-allocator.ts";
import { PageLists } from "./page-lists.ts";

export interface CacheShape {
  layers: number;
  heads: number;
  /** Values that one token keeps in one head. */
  width: number;
  exact: boolean;
  blockSize: number;
  poolBlocks: number;
}

/** A rank's pool of pages, and the blocks of it that the coordinator has asked to keep. */
export class KvCache {
  readonly poolBytes: number;
  private readonly pageBytes: number;
  private readonly pool: PagePool;
  private readonly allocator: PageAllocator;
  private readonly cachedBlocks = new Map<number, Int32Array>();

  constructor(
    device: Device,
    private readonly shape: CacheShape,
  ) {
    const pages = shape.poolBlocks * shape.layers * shape.heads;
    this.pageBytes = shape.blockSize * shape.width * (shape.exact ? 4 : 2);
    this.poolBytes = pages * this.pageBytes;
    this.pool = device.pagePool(shape.exact ? "float32" : "bfloat16", pages, shape.blockSize, shape.width);
    this.allocator = new PageAllocator(pages);
  }

  listsOfLayer(layer: number): CacheLists {
    return { pool: this.pool, first: layer * this.shape.heads, count: this.shape.heads };
  }

  /** Page lists for a new sequence that starts with these cached blocks. */
  open(blockIds: readonly number[]): PageLists {
    const lists = new PageLists(this.allocator, this.shape.layers * this.shape.heads, this.shape.blockSize);
    for (const id of blockIds) lists.shareBlock(this.cachedBlock(id));
    return lists;
  }

  cacheBlock(id: number, lists: PageLists, index: number): void {
    const block = lists.block(index);
    for (const page of block) this.allocator.cache(page);
    this.cachedBlocks.set(id, block);
  }

  evictBlock(id: number): void {
    for (const page of this.cachedBlock(id)) this.allocator.uncache(page);
    this.cachedBlocks.delete(id);
  }

  usage(): PoolUsage {
    const { free, held, cached } = this.allocator.counts();
    return { freePages: free, heldPages: held, cachedPages: cached, usedBytes: `${(held + cached) * this.pageBytes}` };
  }

  private cachedBlock(id: number): Int32Array {
    const block = this.cachedBlocks.get(id);
    if (!block) throw new Error(`block ${id} is not cached`);
    return block;
  }
}
