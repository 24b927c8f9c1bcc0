import type { AnchorRule } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { Scored } from "../shared/block-attention.ts";
import type { Rows } from "../shared/rows.ts";
import type { PolicyTools } from "../shared/selector.ts";

/** A token that merged into the sink would double the sink's weight. */
export const FORCED_ANCHORS = 2;

/** The anchors among one sequence's keys, layer by layer. A scan goes on from the segment where the last one ended. */
export class KeyAnchors {
  private readonly layers = new Map<number, { runs: View; scanned: number }>();

  constructor(
    private readonly tools: PolicyTools,
    private readonly rule: AnchorRule,
    private readonly mostEntries: number,
  ) {}

  /** Records the scan, and returns where it leaves each entry's run. */
  scan(rows: Rows, layer: number, { directory, attention }: Scored): View {
    const { context, bench } = this.tools;
    const { rule, mostEntries } = this;
    const heads = attention.keys[0].cache.count;
    const state = this.layers.get(layer) ?? {
      runs: context.device.floats(1, heads * mostEntries).splitHeads(heads),
      scanned: 0,
    };
    this.layers.set(layer, state);
    const first = state.scanned - (state.scanned % rule.segment);
    state.scanned = rows.position + rows.count;
    const runs = state.runs.columns(0, state.scanned);
    bench.program.findAnchors(rows.count, directory, attention, { ...rule, forced: FORCED_ANCHORS, first }, runs);
    return runs;
  }

  /** Once the scan has run: for each cache head, every entry's run and the entries that are anchors. */
  read(scanned: View): { runs: Float32Array[]; anchors: Int32Array[] } {
    const { bench, context } = this.tools;
    const { count } = context.shard.cacheHeads;
    // Heads whose keys are nothing but a shared rotary part share a scan.
    const runs = Array.from({ length: count }, (_, head) =>
      bench.read(scanned.head(Math.floor((head * scanned.heads) / count)), scanned.width),
    );
    const anchors = runs.map((own) => {
      const found: number[] = [];
      for (let entry = 0; entry < own.length; entry += Math.max(own[entry], 1)) found.push(entry);
      return Int32Array.from(found);
    });
    return { runs, anchors };
  }

  release(): void {
    for (const { runs } of this.layers.values()) this.tools.context.device.release(runs.buffer);
    this.layers.clear();
  }
}

/** How many of the ascending anchors lie before an entry. */
export function anchorsBefore(anchors: Int32Array, entry: number): number {
  let [low, high] = [0, anchors.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (anchors[middle] < entry) low = middle + 1;
    else high = middle;
  }
  return low;
}
