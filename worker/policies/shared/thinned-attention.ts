import type { Program } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import { tileRows } from "./attention-weights.ts";
import type { Rows } from "./rows.ts";
import type { PolicyTools } from "./selector.ts";

export type Rule = Parameters<Program["sparsify"]>[2];

/** The columns of `sparsify`'s statistics. */
export const STATISTICS = { keptMass: 0, droppedMass: 1, kept: 2, logitCut: 3, weightCut: 4, dropped: 5, columns: 6 };

/** Attention that scores every key but reads only the values that a rule keeps, for each query head. */
export class ThinnedAttention {
  /** By layer, and then by the batch's rows. */
  private readonly statistics = new Map<number, View>();

  constructor(private readonly tools: PolicyTools) {
    const { device, workspace, shard } = tools.context;
    const heads = shard.queryHeads.count;
    for (const layer of tools.layers.keys()) {
      this.statistics.set(layer, device.floats(workspace.rows, heads * STATISTICS.columns).splitHeads(heads));
    }
  }

  /** Whether rows that keep everything up to `entries` may take the dense kernel, which is faster but rounds differently. */
  staysDense({ position, count }: Rows, entries: number): boolean {
    return !this.tools.context.invariant && position + count <= entries;
  }

  /** Leaves the softmax over the kept entries in the output. Returns the rows' statistics, which `read` gets later. */
  attend(
    rows: Rows,
    layer: number,
    place: number,
    ruleFrom: (row: number) => Rule,
    read?: (statistics: Float32Array) => void,
  ): View {
    const { context, bench } = this.tools;
    const { program, directory } = bench;
    const statistics = (this.statistics.get(layer) as View).fromRow(rows.firstRow);
    const { heads } = statistics;
    const longest = Math.max(...rows.unitsOf(layer).map(({ lists }) => rows.lengthOf(lists[0].list)));
    const tile = Math.min(rows.count, tileRows(heads, longest));
    const weights = bench.floats("weights", tile, heads * longest).splitHeads(heads);
    context.cache.pager?.need(directory.wants(place, place + 1, rows.planesOf(layer)));
    for (let first = 0; first < rows.count; first += tile) {
      const count = Math.min(tile, rows.count - first);
      const [attention, lists] = [rows.attention(layer, first), directory.alone(place, first, count)];
      const seen = weights.columns(0, longest - (rows.count - first - count));
      program.logits(count, lists, attention, seen);
      program.sparsify(count, seen, ruleFrom(first), statistics.fromRow(first));
      program.mixValues(count, lists, seen, attention.values, attention.output);
    }
    program.after(() => {
      const values = bench.read(statistics, rows.count * heads * STATISTICS.columns);
      let kept = 0;
      for (let at = STATISTICS.kept; at < values.length; at += STATISTICS.columns) kept += values[at];
      rows.addReads(kept);
      read?.(values);
    });
    return statistics;
  }
}
