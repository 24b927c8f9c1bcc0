import type { View } from "../../../kernels/view.ts";
import type { Rows } from "./rows.ts";
import type { PolicyTools } from "./selector.ts";

/** The mean of the values that each row sees, which is attention with a scale of 0. While decoding it is kept running. */
export class ValueMeans {
  /** By layer: each head's mean and then the logarithm of its count, as of the token at `position`. */
  private readonly running = new Map<number, { state: View; position: number }>();

  constructor(private readonly tools: PolicyTools) {}

  /** The layer's pages must be on the device. */
  of(rows: Rows, layer: number, place: number): View {
    const { context, bench } = this.tools;
    const attention = rows.attention(layer);
    const { heads, width } = attention.output;
    const partsOf = (view: View) => ({ output: view.columns(0, width), logSumExp: view.columns(width, 1) });
    const known = this.running.get(layer);
    // A running mean rounds differently from one that is computed again in a chunk.
    const follows = !context.invariant && rows.count === 1 && known?.position === rows.position - 1;
    const fresh = bench.floats("value means", rows.count, heads * (width + 1)).splitHeads(heads);
    const part = partsOf(fresh);
    bench.program.attend(rows.count, bench.directory.alone(place, 0, rows.count, follows), {
      ...attention,
      scale: 0,
      ...part,
    });

    const state = known?.state ?? context.device.floats(1, heads * (width + 1)).splitHeads(heads);
    const whole = partsOf(state);
    this.running.set(layer, { state, position: rows.position + rows.count - 1 });
    if (follows) bench.program.merge(1, part.output, part.logSumExp, whole.output, whole.logSumExp);
    else bench.program.copy(1, fresh.fromRow(rows.count - 1), state);
    return follows ? whole.output : part.output;
  }

  forget(): void {
    for (const { state } of this.running.values()) this.tools.context.device.release(state.buffer);
    this.running.clear();
  }
}
