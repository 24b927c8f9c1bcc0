import type { PageAllocator } from "./page-allocator.ts";

/** One sequence's page lists, one for each layer and cache head, each with a length of its own. */
export class PageLists {
  /** Entries in each list. */
  readonly lengths: Int32Array;
  /** List n starts at n × `stride`. One array, so that a step copies all the lists at once. */
  pages = new Int32Array(0);
  stride = 0;

  constructor(
    private readonly allocator: PageAllocator,
    listCount: number,
    private readonly pageEntries: number,
  ) {
    this.lengths = new Int32Array(listCount);
  }

  /** Makes room for more entries at the end of every list. */
  extend(entries: number): void {
    for (let list = 0; list < this.lengths.length; list++) {
      const had = this.pageCount(list);
      this.lengths[list] += entries;
      const needed = this.pageCount(list);
      this.widen(needed);
      for (let index = had; index < needed; index++) this.pages[list * this.stride + index] = this.allocator.take();
    }
  }

  /** Adds one full page to each list, which must end on a page boundary. */
  shareBlock(block: Int32Array): void {
    for (let list = 0; list < this.lengths.length; list++) {
      const index = this.pageCount(list);
      this.widen(index + 1);
      this.allocator.share(block[list]);
      this.pages[list * this.stride + index] = block[list];
      this.lengths[list] += this.pageEntries;
    }
  }

  /** Page `index` of each list. They must be full, since a shared page is never written again. */
  block(index: number): Int32Array {
    return this.lengths.map((length, list) => {
      if (length < (index + 1) * this.pageEntries) throw new Error(`block ${index} is not full`);
      return this.pages[list * this.stride + index];
    });
  }

  release(): void {
    // Backwards, so that the next sequence takes the pages in ascending order again.
    for (let list = this.lengths.length - 1; list >= 0; list--) {
      for (let index = this.pageCount(list) - 1; index >= 0; index--) {
        this.allocator.release(this.pages[list * this.stride + index]);
      }
    }
    this.lengths.fill(0);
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
