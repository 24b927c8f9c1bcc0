import type { PagePool } from "../../../kernels/device.ts";
import { View } from "../../../kernels/view.ts";
import type { Rows } from "../shared/rows.ts";
import { range } from "../shared/selection.ts";
import type { PolicyTools } from "../shared/selector.ts";

interface LayerKeys {
  /** A page for each cache head. An entry is a sum of keys, with their parts side by side. */
  pool: PagePool;
  /** It has every sum of the tokens before this position. */
  freshUntil: number;
}

/** The mean of every `compress` keys of one sequence, `stride` apart. They stay on the device, wherever the pages are. */
export class CompressedKeys {
  private readonly layers = new Map<number, LayerKeys>();

  constructor(
    private readonly tools: PolicyTools,
    private readonly sizes: { compress: number; stride: number },
    private readonly finalLength: number,
  ) {}

  /** Adds those that have been completed since the last call. */
  update(rows: Rows, layer: number): void {
    const keys = this.keysOf(rows, layer);
    const end = rows.position + rows.count;
    const gained = end - Math.min(keys.freshUntil, rows.position);
    keys.freshUntil = end;
    const [{ first, count: heads }] = rows.planesOf(layer);
    for (let head = 0; head < heads; head++) {
      const length = rows.lengthOf(first + head);
      const known = this.countIn(length - gained);
      if (this.countIn(length) > known) this.add(rows, layer, head, known, this.countIn(length) - known);
    }
  }

  /** Records each query head's softmax over them. A key's column is the last of its strides, and other columns are 0. */
  weigh(rows: Rows, layer: number): View {
    const { bench } = this.tools;
    const { pool } = this.keysOf(rows, layer);
    const [{ first, count }] = rows.planesOf(layer);
    const attention = rows.attention(layer);
    const keys = attention.keys.map(({ queries }, part) => ({
      cache: { pool, first: 0, count },
      columns: { start: part === 0 ? 0 : attention.keys[0].queries.width, count: queries.width },
      queries,
    }));
    const lists = Array.from({ length: count }, (_, head) => ({
      pagesOffset: bench.push([head]),
      length: this.countIn(rows.lengthOf(first + head)),
    }));
    const { heads } = attention.output;
    const { compress, stride } = this.sizes;
    const [strides, skipped] = [Math.ceil((rows.position + rows.count) / stride), compress / stride - 1];
    const byStride = bench.cleared("weights", 1, heads * strides).splitHeads(heads);
    const weights = byStride.columns(skipped, strides - skipped);
    const scale = attention.scale / compress;
    bench.program.logits(1, bench.directory.overLists(lists), { keys, scale }, weights);
    bench.program.softmax(1, weights);
    return byStride;
  }

  forget(): void {
    for (const { pool } of this.layers.values()) this.tools.context.device.release(pool.buffer);
    this.layers.clear();
  }

  private countIn(entries: number): number {
    return Math.max(0, Math.floor((entries - this.sizes.compress) / this.sizes.stride) + 1);
  }

  private add(rows: Rows, layer: number, head: number, first: number, count: number): void {
    const { bench } = this.tools;
    const { compress, stride } = this.sizes;
    const { pool } = this.keysOf(rows, layer);
    const [{ count: heads }] = rows.planesOf(layer);
    const sums = bench.cleared("key sums", 1, count * pool.width).splitHeads(count);
    let column = 0;
    for (const { cache, columns } of rows.attention(layer).keys) {
      const list = cache.first + Math.floor((head * cache.count) / heads);
      const slots = rows.lists.slotsOf(list, first * stride, (first + count - 1) * stride + compress);
      const { width } = cache.pool;
      const entries = bench.floats("moving", slots.length, width);
      rows.slots.read(cache.pool, slots, entries);
      const overlapping = new View(entries.buffer, columns.start, width, columns.count, count, stride * width);
      bench.program.sumRows(compress, overlapping, sums.columns(column, columns.count));
      column += columns.count;
    }
    const slot = head * pool.pageEntries + first;
    const byRow = new View(sums.buffer, 0, pool.width, pool.width);
    bench.program.writeSlots(count, byRow, bench.words, bench.push(range(slot, slot + count)), pool);
  }

  private keysOf(rows: Rows, layer: number): LayerKeys {
    const known = this.layers.get(layer);
    if (known) return known;
    const [{ pool: like, count }] = rows.planesOf(layer);
    const width = rows.attention(layer).keys.reduce((sum, { columns }) => sum + columns.count, 0);
    const type = like.type === "float32" ? like.type : "bfloat16";
    const pool = this.tools.context.device.pagePool(
      type,
      count,
      Math.ceil(this.finalLength / this.sizes.stride),
      width,
    );
    this.layers.set(layer, { pool, freshUntil: 0 });
    return this.keysOf(rows, layer);
  }
}
