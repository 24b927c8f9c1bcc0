export interface PageCounts {
  free: number;
  held: number;
  cached: number;
}

/** Hands out page numbers. A page is held while any sequence has it, and cached while only the prefix cache does. */
export class PageAllocator {
  private readonly holders: Uint32Array;
  private readonly inCache: Uint8Array;
  private readonly returned: Int32Array;
  private returnedCount = 0;
  /** Returned pages go out again before untouched ones, so that only the memory in use becomes resident. */
  private nextUntouched = 0;
  private held = 0;
  private cached = 0;

  constructor(
    private readonly size: number,
    private readonly onFree?: (page: number) => void,
  ) {
    this.holders = new Uint32Array(size);
    this.inCache = new Uint8Array(size);
    this.returned = new Int32Array(size);
  }

  /** A free page, held once. */
  take(): number {
    if (this.returnedCount === 0 && this.nextUntouched === this.size) throw new Error("the KV pool has no free page");
    const page = this.returnedCount > 0 ? this.returned[--this.returnedCount] : this.nextUntouched++;
    this.holders[page] = 1;
    this.held++;
    return page;
  }

  /** One more sequence holds a page that is held or cached. */
  share(page: number): void {
    if (!this.holders[page]) {
      if (!this.inCache[page]) throw new Error(`page ${page} is free, so it cannot be shared`);
      this.cached--;
      this.held++;
    }
    this.holders[page]++;
  }

  release(page: number): void {
    if (!this.holders[page]) throw new Error(`page ${page} is not held`);
    if (--this.holders[page] > 0) return;
    this.held--;
    if (this.inCache[page]) this.cached++;
    else this.free(page);
  }

  /** Keeps a held page beyond its last release. */
  cache(page: number): void {
    if (!this.holders[page] || this.inCache[page]) throw new Error(`page ${page} is not held, or is cached already`);
    this.inCache[page] = 1;
  }

  uncache(page: number): void {
    if (!this.inCache[page]) throw new Error(`page ${page} is not cached`);
    this.inCache[page] = 0;
    if (this.holders[page] > 0) return;
    this.cached--;
    this.free(page);
  }

  /** Its one holder may write to a page that is not shared. */
  isShared(page: number): boolean {
    return this.holders[page] > 1 || this.inCache[page] === 1;
  }

  get used(): number {
    return this.held + this.cached;
  }

  isFree(page: number): boolean {
    return !this.holders[page] && !this.inCache[page];
  }

  counts(): PageCounts {
    const free = this.size - this.nextUntouched + this.returnedCount;
    if (free + this.held + this.cached !== this.size) throw new Error("the KV pool has lost count of its pages");
    return { free, held: this.held, cached: this.cached };
  }

  private free(page: number): void {
    this.returned[this.returnedCount++] = page;
    this.onFree?.(page);
  }
}
