import type { PageAllocator } from "./page-allocator.ts";

/** One sequence's page lists in one cache group: one for each layer and head, each with a length of its own. */
export class PageLists {
  /** Entries in each list, not counting those of released blocks. */
  readonly lengths: Int32Array;
  /** List n starts at n × `stride`. One array, so that a step copies all the lists at once. */
  pages = new Int32Array(0);
  stride = 0;

  /** `allocators` has the pool of each list. The lists start at block `firstBlock` of the sequence. */
  constructor(
    private readonly allocators: readonly PageAllocator[],
    private readonly pageEntries: number,
    private firstBlock = 0,
  ) {
    this.lengths = new Int32Array(allocators.length);
  }

  /** Makes room for more entries at the end of every list. */
  extend(entries: number): void {
    for (let list = 0; list < this.lengths.length; list++) {
      const had = this.pageCount(list);
      this.lengths[list] += entries;
      const needed = this.pageCount(list);
      this.widen(needed);
      for (let index = had; index < needed; index++)
        this.pages[list * this.stride + index] = this.allocators[list].take();
    }
  }

  /** Drops the newest entries of every list, or all of them. */
  shorten(entries = Number.POSITIVE_INFINITY): void {
    // Backwards, so that the next sequence takes the pages in ascending order again.
    for (let list = this.lengths.length - 1; list >= 0; list--) {
      const had = this.pageCount(list);
      this.lengths[list] = Math.max(this.lengths[list] - entries, 0);
      for (let index = had - 1; index >= this.pageCount(list); index--) {
        this.allocators[list].release(this.pages[list * this.stride + index]);
      }
    }
  }

  /** Lets go of the oldest blocks, which must be full. */
  releaseBefore(block: number): void {
    const count = block - this.firstBlock;
    if (count <= 0) return;
    this.checkFull(block - 1);
    for (let list = 0; list < this.lengths.length; list++) {
      const start = list * this.stride;
      for (let index = 0; index < count; index++) this.allocators[list].release(this.pages[start + index]);
      this.pages.copyWithin(start, start + count, start + this.pageCount(list));
      this.lengths[list] -= count * this.pageEntries;
    }
    this.firstBlock = block;
  }

  /** Adds one full page to each list, which must end on a page boundary. */
  shareBlock(block: Int32Array): void {
    for (let list = 0; list < this.lengths.length; list++) {
      const index = this.pageCount(list);
      this.widen(index + 1);
      this.allocators[list].share(block[list]);
      this.pages[list * this.stride + index] = block[list];
      this.lengths[list] += this.pageEntries;
    }
  }

  /** One page of each list. They must be full, since a shared page is never written again. */
  block(index: number): Int32Array {
    this.checkFull(index);
    return this.lengths.map((_, list) => this.pages[list * this.stride + index - this.firstBlock]);
  }

  private checkFull(block: number): void {
    const entries = (block + 1 - this.firstBlock) * this.pageEntries;
    if (entries <= 0 || this.lengths.some((length) => length < entries)) throw new Error(`block ${block} is not full`);
  }

  private pageCount(list: number): number {
    return Math.ceil(this.lengths[list] / this.pageEntries);
  }

  private widen(pagesPerList: number): void {
    if (pagesPerList <= this.stride) return;
    const stride = Math.ceil(1.5 * pagesPerList) + 4;
    const pages = new Int32Array(stride * this.lengths.length);
    for (let list = 0; list < this.lengths.length; list++) {
      pages.set(this.pages.subarray(list * this.stride, (list + 1) * this.stride), list * stride);
    }
    this.pages = pages;
    this.stride = stride;
  }
}
