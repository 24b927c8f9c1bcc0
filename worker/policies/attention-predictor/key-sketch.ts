import type { PagePool, PoolType } from "../../../kernels/device.ts";
import type { CacheLists } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { Rows } from "../shared/rows.ts";
import { joined, range } from "../shared/selection.ts";
import type { PolicyTools } from "../shared/selector.ts";

/**
 * A copy of one layer's keys in host memory, with a page for each list. Dense rows are scored over it, so that they
 * fetch nothing from a cold tier, and come out the same wherever the pages are.
 */
export class KeySketch {
  private readonly copies: { plane: CacheLists; start: number; pool: PagePool }[];
  private copiedUntil = 0;

  constructor(
    private readonly tools: PolicyTools,
    private readonly layer: number,
    type: PoolType,
    private readonly capacity: number,
  ) {
    const { device, cache } = tools.context;
    const { planes, reader } = cache.layers[layer];
    this.copies = planes.flatMap((plane) => {
      const ranges = (reader?.keys ?? [])
        .filter(({ cache }) => cache.first === plane.first)
        .map(({ columns }) => columns);
      if (ranges.length === 0) return [];
      const start = Math.min(...ranges.map(({ start }) => start));
      const end = Math.max(...ranges.map(({ start, count }) => start + count));
      return [{ plane, start, pool: device.hostPool(type, plane.count, capacity, end - start) }];
    });
  }

  /** Copies the keys that are new. */
  update(rows: Rows): void {
    const { bench } = this.tools;
    const missing = this.lag(rows);
    this.copiedUntil += missing;
    for (const { plane, start, pool } of missing > 0 ? this.copies : []) {
      const spans = Array.from({ length: plane.count }, (_, head) => {
        const end = rows.lengthOf(plane.first + head);
        return { head, first: Math.max(0, end - missing), end };
      });
      const sources = joined(spans.map(({ head, first, end }) => rows.lists.slotsOf(plane.first + head, first, end)));
      const targets = joined(
        spans.map(({ head, first, end }) => range(head * this.capacity + first, head * this.capacity + end)),
      );
      const entries = bench.floats("moving", sources.length, plane.pool.width);
      rows.slots.read(plane.pool, sources, entries);
      bench.program.writeSlots(
        targets.length,
        entries.columns(start, pool.width),
        bench.words,
        bench.push(targets),
        pool,
      );
    }
  }

  /** The tokens up to the rows' last whose keys it lacks. */
  lag(rows: Rows): number {
    return rows.position + rows.count - this.copiedUntil;
  }

  /** Records the logits of `count` of the rows, from `first` on. */
  logits(rows: Rows, first: number, count: number, target: View): void {
    const { bench } = this.tools;
    const attention = rows.attention(this.layer, first);
    const lists = this.copies.flatMap(({ plane }) =>
      Array.from({ length: plane.count }, (_, head) => ({
        pagesOffset: bench.push([head]),
        length: rows.lengthOf(plane.first + head),
      })),
    );
    const keys = attention.keys.map(({ cache, columns, queries }) => {
      const place = this.copies.findIndex(({ plane }) => plane.first === cache.first);
      const { pool, start } = this.copies[place];
      const lists = { pool, first: place === 0 ? 0 : this.copies[0].plane.count, count: cache.count };
      return { cache: lists, columns: { start: columns.start - start, count: columns.count }, queries };
    });
    const hidden = Array.from({ length: count }, (_, row) => rows.count - 1 - first - row);
    bench.program.logits(count, bench.directory.overLists(lists, hidden), { keys, scale: attention.scale }, target);
  }

  release(): void {
    for (const { pool } of this.copies) this.tools.context.device.release(pool.buffer);
  }
}
