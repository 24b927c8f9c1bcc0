interface Link<Item> {
  item: Item;
  older?: Link<Item>;
  newer?: Link<Item>;
}

/** Least recently used first, in constant time. A plain Set would scan its deleted entries to find the first. */
export class EvictionQueue<Item> {
  private readonly links = new Map<Item, Link<Item>>();
  private oldest?: Link<Item>;
  private newest?: Link<Item>;

  get size(): number {
    return this.links.size;
  }

  /** Adds the item as the newest, or moves it there. */
  touch(item: Item): void {
    this.remove(item);
    const link: Link<Item> = { item, older: this.newest, newer: undefined };
    if (this.newest) this.newest.newer = link;
    else this.oldest = link;
    this.newest = link;
    this.links.set(item, link);
  }

  remove(item: Item): void {
    const link = this.links.get(item);
    if (!link) return;
    this.links.delete(item);
    if (link.older) link.older.newer = link.newer;
    else this.oldest = link.newer;
    if (link.newer) link.newer.older = link.older;
    else this.newest = link.older;
  }

  takeOldest(): Item {
    if (!this.oldest) throw new Error("there is nothing to evict");
    const { item } = this.oldest;
    this.remove(item);
    return item;
  }
}
