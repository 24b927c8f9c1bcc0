import type { PagePool } from "../../../kernels/device.ts";
import type { Attention, CachedColumns, CacheLists, PageDirectory } from "../../../kernels/program.ts";
import type { PageLists } from "../../kv/page-lists.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import type { Want } from "../../kv/tiers/pager.ts";
import type { PolicyTools } from "./selector.ts";
import { Slots } from "./slots.ts";
import type { Unit } from "./units.ts";

/** A want that knows which list its pages are from. */
export type ChosenList = Want & { unit: Unit; list: number };

/** The same attention with its lists counted from the layer's first, and with each part moved to another pool if asked. */
export function overOwnLists(
  attention: Attention,
  firstList: number,
  poolOf = ({ pool }: CacheLists) => pool,
): Attention {
  const moved = <Part extends CachedColumns>(part: Part): Part => ({
    ...part,
    cache: { pool: poolOf(part.cache), first: part.cache.first - firstList, count: part.cache.count },
  });
  return { ...attention, keys: attention.keys.map(moved), values: moved(attention.values) };
}

/** One segment of a step, as a selector sees it. */
export class Rows {
  readonly lists: PageLists;
  readonly slots: Slots;

  constructor(
    private readonly tools: PolicyTools,
    readonly sequence: SequenceCache,
    readonly position: number,
    readonly count: number,
    readonly firstRow: number,
    /** Takes entries that were attended, summed over the query heads. It may be called once the step has run. */
    readonly addReads: (entries: number) => void,
  ) {
    [this.lists] = sequence.groups;
    this.slots = new Slots(tools.context, tools.bench, sequence);
  }

  /** No list has more pages, and it is the same on every rank. */
  get mostPages(): number {
    return Math.ceil((this.position + this.count) / this.lists.pageEntries);
  }

  unitsOf(layer: number): readonly Unit[] {
    return this.tools.layers.get(layer) ?? [];
  }

  planesOf(layer: number): readonly CacheLists[] {
    return this.tools.context.cache.layers[layer].planes;
  }

  /** With the last of these rows. */
  lengthOf(list: number): number {
    return this.lists.lengths[list] - (this.sequence.position - this.position - this.count);
  }

  pagesOf({ lists }: Unit): number {
    return Math.ceil(this.lengthOf(lists[0].list) / this.lists.pageEntries);
  }

  /** The layer's attention, with `row` of these as row 0. */
  attention(layer: number, row = 0): Attention {
    const attention = this.tools.context.cache.layers[layer].reader as Attention;
    const first = this.firstRow + row;
    if (first === 0) return attention;
    const keys = attention.keys.map((part) => ({ ...part, queries: part.queries.fromRow(first) }));
    return { ...attention, keys, output: attention.output.fromRow(first) };
  }

  /** Lists with only some of each unit's pages, by their places, which ascend to its last. Their reads are counted. */
  overPages(layer: number, places: readonly Int32Array[]): { directory: PageDirectory; chosen: ChosenList[] } {
    const { bench } = this.tools;
    const { sequence, lists } = this;
    const chosen: ChosenList[] = [];
    const records: { pagesOffset: number; length: number }[] = [];
    for (const [index, unit] of this.unitsOf(layer).entries()) {
      const { length: count } = places[index];
      const length = this.lengthOf(unit.lists[0].list) - (this.pagesOf(unit) - count) * lists.pageEntries;
      this.addReads(unit.queryHeads * length);
      for (const { list, pool } of unit.lists) {
        const offset = bench.directory.take(count);
        const want = { sequence, pool, words: bench.words, offset, count, unit, list };
        this.fill(want, places[index], 0);
        chosen.push(want);
        records.push({ pagesOffset: offset, length });
      }
    }
    return { directory: bench.directory.overLists(records), chosen };
  }

  /** Writes the pages at `places` of the whole list into a chosen one, from its page `first` on. */
  fill({ words, offset, list }: ChosenList, places: Int32Array, first: number): void {
    const { pages, stride } = this.lists;
    const { ints } = words;
    for (let index = 0; index < places.length; index++)
      ints[offset + first + index] = pages[list * stride + places[index]];
  }

  /** Tells the tiers of pages that a unit will probably need. */
  hint(unit: Unit, places: Int32Array): void {
    const { pager } = this.tools.context.cache;
    if (!pager) return;
    const { pages, stride } = this.lists;
    for (const { list, pool } of unit.lists) {
      const chosen: number[] = [];
      for (let index = 0; index < places.length; index++) chosen.push(pages[list * stride + places[index]]);
      pager.hint(pool, chosen);
    }
  }

  /** For `Pager.needOnceDecided`. */
  static pagesByPool(wants: readonly { pool: PagePool; count: number }[]): Map<PagePool, number> {
    const pages = new Map<PagePool, number>();
    for (const { pool, count } of wants) pages.set(pool, (pages.get(pool) ?? 0) + count);
    return pages;
  }
}
