import type { Program } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { Positions } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { Watch } from "./retainer.ts";
import type { PolicyTools } from "./selector.ts";
import type { Workbench } from "./workbench.ts";

/** What a policy's watch has taken from the rows before its next stop. */
export class Recording {
  /** By layer. */
  readonly views = new Map<number, View>();
  private readonly whole: View;

  constructor(
    private readonly watch: Watch,
    readonly positions: Positions,
    private readonly tools: PolicyTools,
  ) {
    const watched = [...tools.layers.keys()].filter((layer) => watch.width(layer) > 0);
    const width = watched.reduce((sum, layer) => sum + watch.width(layer), 0);
    this.whole = tools.context.device.floats(positions.count, width);
    let start = 0;
    for (const layer of watched) {
      this.views.set(layer, this.whole.columns(start, watch.width(layer)));
      start += watch.width(layer);
    }
  }

  release(): void {
    this.tools.context.device.release(this.whole.buffer);
  }

  /** Brings it all to the host, to be taken a column at a time. */
  read(bench: Workbench): (layer: number, column: number) => Float32Array {
    const { whole, positions, views } = this;
    const values = bench.read(whole, positions.count * whole.width);
    return (layer, column) => {
      const start = (views.get(layer)?.offset ?? 0) + column;
      return new Float32Array(positions.count).map((_, row) => values[row * whole.width + start]);
    };
  }

  /** For `rows` rows of the batch from `firstRow`, whose tokens start at `position`. Nothing if none is watched. */
  recorder(position: number, firstRow: number, rows: number): ((program: Program, layer: number) => void) | undefined {
    const skipped = Math.max(0, this.positions.start - position);
    if (skipped >= rows) return undefined;
    return (program, layer) => {
      const target = this.views.get(layer)?.fromRow(position + skipped - this.positions.start);
      if (target) this.watch.record(program, layer, firstRow + skipped, rows - skipped, target);
    };
  }
}
