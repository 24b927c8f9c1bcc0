import type { PageAllocator } from "./page-allocator.ts";

const SPARE_PAGES = 4;

/** One sequence's page lists in one cache group: one for each layer and head, each with a length of its own. */
export class PageLists {
  /** Entries in each list, not counting those of released blocks. */
  readonly lengths: Int32Array;
  /** How many entries at the start of each list have a bias on their logits. */
  readonly biased: Int32Array;
  /** List n starts at n × `stride`. One array, so that a step copies all the lists at once. */
  pages = new Int32Array(0);
  stride = 0;

  /** `allocators` has the pool of each list. The lists start at block `firstBlock` of the sequence. */
  constructor(
    private readonly allocators: readonly PageAllocator[],
    readonly pageEntries: number,
    private firstBlock = 0,
  ) {
    this.lengths = new Int32Array(allocators.length);
    this.biased = new Int32Array(allocators.length);
  }

  get releasedEntries(): number {
    return this.firstBlock * this.pageEntries;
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

  /** Where each entry of a list lies in its pool. */
  slotsOf(list: number, start = 0, end = this.lengths[list]): Int32Array {
    const slots = new Int32Array(end - start);
    for (let entry = start; entry < end; entry++) slots[entry - start] = this.slotOf(list, entry);
    return slots;
  }

  sharesPages(list: number): boolean {
    return this.pagesOf(list).some((page) => this.allocators[list].isShared(page));
  }

  /**
   * Makes a list hold only `entries`, which ascend, in pages that it shares with no one. Returns the copies that this
   * needs: all sources must be read before any target is written. With `reuse`, a page that stays as it is needs none.
   */
  compact(list: number, entries: Int32Array, reuse: boolean): { sources: Int32Array; targets: Int32Array } {
    const { pageEntries } = this;
    const allocator = this.allocators[list];
    const old = this.pagesOf(list).slice();
    const pages = new Int32Array(Math.ceil(entries.length / pageEntries)).fill(-1);
    const sources = new Int32Array(entries.length);
    let moves = 0;
    for (let index = 0; index < pages.length; index++) {
      const [start, end] = [index * pageEntries, Math.min((index + 1) * pageEntries, entries.length)];
      const source = entries[start] / pageEntries;
      const isIntact = Number.isInteger(source) && entries[end - 1] - entries[start] === end - 1 - start;
      if (reuse && isIntact && !allocator.isShared(old[source])) [pages[index], old[source]] = [old[source], -1];
      else for (let place = start; place < end; place++) sources[moves++] = this.slotOf(list, entries[place]);
    }
    for (const page of old.reverse()) if (page >= 0) allocator.release(page);
    const targets = new Int32Array(moves);
    for (let index = 0, move = 0; index < pages.length; index++) {
      if (pages[index] >= 0) continue;
      pages[index] = allocator.take();
      for (let place = 0; place < pageEntries && move < moves; place++)
        targets[move++] = pages[index] * pageEntries + place;
    }
    this.pages.set(pages, list * this.stride);
    this.lengths[list] = entries.length;
    return { sources: sources.subarray(0, moves), targets };
  }

  /** Gives up the room that evictions have left, since each step copies it. */
  tighten(): void {
    const longest = this.lengths.reduce((most, _, list) => Math.max(most, this.pageCount(list)), 0);
    if (this.stride > 2 * longest + SPARE_PAGES) this.restride(longest);
  }

  pageCount(list: number): number {
    return Math.ceil(this.lengths[list] / this.pageEntries);
  }

  pagesOf(list: number): Int32Array {
    return this.pages.subarray(list * this.stride, list * this.stride + this.pageCount(list));
  }

  slotOf(list: number, entry: number): number {
    const { pageEntries } = this;
    return this.pages[list * this.stride + Math.floor(entry / pageEntries)] * pageEntries + (entry % pageEntries);
  }

  private checkFull(block: number): void {
    const entries = (block + 1 - this.firstBlock) * this.pageEntries;
    if (entries <= 0 || this.lengths.some((length) => length < entries)) throw new Error(`block ${block} is not full`);
  }

  private widen(pagesPerList: number): void {
    if (pagesPerList > this.stride) this.restride(pagesPerList);
  }

  private restride(pagesPerList: number): void {
    const stride = Math.ceil(1.5 * pagesPerList) + SPARE_PAGES;
    const pages = new Int32Array(stride * this.lengths.length);
    for (let list = 0; list < this.lengths.length; list++) {
      const start = list * this.stride;
      pages.set(this.pages.subarray(start, start + Math.min(stride, this.stride)), list * stride);
    }
    this.pages = pages;
    this.stride = stride;
  }
}
