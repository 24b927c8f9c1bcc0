import { unitCount } from "../../../common/model/cache-units.ts";
import type { PagePool } from "../../../kernels/device.ts";
import { View } from "../../../kernels/view.ts";
import { sumHeadsByGroup } from "./head-sums.ts";
import type { Rows } from "./rows.ts";
import type { PolicyTools } from "./selector.ts";

interface LayerBounds {
  /** A page for each cache head, with an entry for each of its pages: the largest of each key column, then the least. */
  pool: PagePool;
  /** The bounds hold for the tokens before this position. */
  freshUntil: number;
}

/** The range of each key column within each page of one sequence. They stay on the device, wherever the pages are. */
export class PageBounds {
  private readonly layers = new Map<number, LayerBounds>();

  constructor(
    private readonly tools: PolicyTools,
    private readonly finalLength: number,
  ) {}

  /** The rows' entries are being written, perhaps not for the first time. */
  markStale({ position }: Rows, layer: number): void {
    const bounds = this.layers.get(layer);
    if (bounds) bounds.freshUntil = Math.min(bounds.freshUntil, position);
  }

  /** Bounds the pages that have gained entries. Each is done whole, since an entry may have been replaced. */
  update(rows: Rows, layer: number): void {
    const { bench } = this.tools;
    const bounds = this.boundsOf(rows, layer);
    const { pageEntries } = rows.lists;
    const [{ first, count: heads }] = rows.planesOf(layer);
    const end = rows.position + rows.count;
    const lengths = Array.from({ length: heads }, (_, head) => rows.lengthOf(first + head));
    const pageOf = (entry: number) => Math.floor(Math.max(entry, 0) / pageEntries);
    const stale = Math.max(
      ...lengths.map((length) => pageOf(length - 1) - pageOf(length - end + bounds.freshUntil) + 1),
    );
    bounds.freshUntil = end;
    // A short page repeats its last entry, and a short list its first page, which changes no bound.
    const pageAt = (place: number) => Math.max(0, pageOf(lengths[Math.floor(place / stale)] - 1) - (place % stale));

    const { width } = bounds.pool;
    const ranges = bench.floats("page ranges", heads * stale, width);
    let column = 0;
    for (const { cache, columns } of rows.attention(layer).keys) {
      const slots = new Int32Array(heads * stale * pageEntries);
      for (let place = 0; place < heads * stale; place++) {
        const [head, start] = [Math.floor(place / stale), pageAt(place) * pageEntries];
        const slot = rows.lists.slotOf(cache.first + Math.floor((head * cache.count) / heads), start);
        const last = lengths[head] - 1 - start;
        for (let entry = 0; entry < pageEntries; entry++)
          slots[place * pageEntries + entry] = slot + Math.min(entry, last);
      }
      const entries = bench.floats("moving", slots.length, cache.pool.width);
      rows.slots.read(cache.pool, slots, entries);
      const keys = new View(
        entries.buffer,
        columns.start,
        entries.width,
        columns.count,
        heads * stale,
        pageEntries * entries.width,
      );
      const [most, least] = [0, width / 2].map(
        (half) => new View(ranges.buffer, half + column, 0, columns.count, heads * stale, width),
      );
      bench.program.boundRows(pageEntries, keys, least, most);
      column += columns.count;
    }
    const targets = new Int32Array(heads * stale).map(
      (_, place) => Math.floor(place / stale) * bounds.pool.pageEntries + pageAt(place),
    );
    const firsts = targets.map((_, place) => place).filter((place) => targets[place] !== targets[place - 1]);
    const distinct = bench.floats("distinct ranges", firsts.length, width);
    if (firsts.length < targets.length)
      bench.program.gatherRows(firsts.length, ranges, targets.length, bench.words, bench.push(firsts), distinct);
    const source = firsts.length < targets.length ? distinct : ranges;
    bench.program.writeSlots(
      firsts.length,
      source,
      bench.words,
      bench.push(firsts.map((place) => targets[place])),
      bounds.pool,
    );
  }

  /** For each unit and page, the most that a key in it can score against the sum of its queries. */
  score(rows: Rows, layer: number): View {
    const { tools } = this;
    const { context, bench } = tools;
    const { config, shard, shards } = context;
    const { pool } = this.boundsOf(rows, layer);
    const [{ first, count: heads }] = rows.planesOf(layer);
    const half = pool.width / 2;

    // Bounding the query beside a row of zeros parts it by sign, so that one product takes the better end of each range.
    const beside = bench.cleared("query and zero", 2, heads * half).splitHeads(heads);
    let column = 0;
    for (const { queries } of rows.attention(layer).keys) {
      const sums = sumHeadsByGroup(tools, "head sums", queries, shard.cacheHeads, config.cacheHeads);
      bench.program.copy(1, sums, beside.columns(column, queries.width));
      column += queries.width;
    }
    const queries = bench.floats("signed query", 1, heads * pool.width).splitHeads(heads);
    bench.program.boundRows(2, beside, queries.columns(half, half), queries.columns(0, half));

    const lists = Array.from({ length: heads }, (_, head) => ({
      pagesOffset: bench.push([head]),
      length: Math.ceil(rows.lengthOf(first + head) / rows.lists.pageEntries),
    }));
    const scores = bench.floats("page scores", 1, heads * rows.mostPages).splitHeads(heads);
    const keys = [{ cache: { pool, first: 0, count: heads }, columns: { start: 0, count: pool.width }, queries }];
    bench.program.logits(1, bench.directory.overLists(lists), { keys, scale: 1 }, scores);
    if (unitCount(config, layer) === config.cacheHeads) return scores;
    const isCopy = shards[shard.rank - 1]?.cacheHeads.start === shard.cacheHeads.start;
    return sumHeadsByGroup(tools, "head sums", isCopy ? bench.zeros(scores) : scores, { start: 0, count: 1 }, 1);
  }

  forget(): void {
    for (const { pool } of this.layers.values()) this.tools.context.device.release(pool.buffer);
    this.layers.clear();
  }

  private boundsOf(rows: Rows, layer: number): LayerBounds {
    const known = this.layers.get(layer);
    if (known) return known;
    const [{ pool: like, count }] = rows.planesOf(layer);
    const width = 2 * rows.attention(layer).keys.reduce((sum, { columns }) => sum + columns.count, 0);
    const pages = Math.ceil(this.finalLength / like.pageEntries);
    const pool = this.tools.context.device.pagePool(
      like.type === "float32" ? like.type : "bfloat16",
      count,
      pages,
      width,
    );
    this.layers.set(layer, { pool, freshUntil: 0 });
    return this.boundsOf(rows, layer);
  }
}
