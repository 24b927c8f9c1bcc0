import { unitCount, unitsOn } from "../../../common/model/cache-units.ts";
import type { Artifacts } from "../../../common/policies/artifacts/format.ts";
import type { Device } from "../../../kernels/device.ts";
import type { View } from "../../../kernels/view.ts";
import type { Rows } from "../shared/rows.ts";
import type { PolicyTools } from "../shared/selector.ts";

export interface Network {
  weights: View;
  channels: [number, number];
  inputScale: number;
}

export function loadNetwork(
  device: Device,
  { first, second, readout, inputScale }: NonNullable<Artifacts["attention-predictor"]>,
): Network {
  const values = [first.weights.flat(2), first.biases, second.weights.flat(3), second.biases, readout].flat();
  return {
    weights: device.constant(Float32Array.from(values)),
    channels: [first.biases.length, second.biases.length],
    inputScale,
  };
}

/** A new column changes the network's output in this many before it. */
const REACH = 2;

/** The last rows of one layer's attention, as each page's largest weight. A token's row is its position modulo the count. */
export class History {
  private readonly rows: View;
  /** The network's output for each row, so that a step computes only the rows that a shift changes. */
  private outputs?: View;
  private lastForecast?: { position: number; width: number };

  constructor(
    private readonly tools: PolicyTools,
    private readonly layer: number,
    private readonly length: number,
    private readonly pages: number,
  ) {
    this.rows = this.allocate();
  }

  /** Takes the weights of `count` tokens from `position` on, which must not wrap. `places` is as for `poolWeights`. */
  append({ mostPages, lists }: Rows, position: number, count: number, weights: View, places = -1): void {
    const { context, bench } = this.tools;
    const target = this.rows.fromRow(position % this.length).columns(0, mostPages);
    const units = unitCount(context.config, this.layer);
    if (context.shard.rankCount <= units) {
      bench.program.poolWeights(count, weights, lists.pageEntries, bench.words, places, target);
      return;
    }
    const all = bench.cleared("pooled weights", count, units * mostPages);
    const own = all.splitHeads(units).headRange(unitsOn(context.config, this.layer, context.shard).start, 1);
    bench.program.poolWeights(count, weights, lists.pageEntries, bench.words, places, own);
    bench.program.allReduce(count, all, "max");
    bench.program.copy(count, own, target);
  }

  /** Records a score for each unit's pages from `start` to `end`, for the token after `position`. Other columns mean nothing. */
  forecast(position: number, start: number, end: number, predictor: Network | "average" | "last"): View {
    const { bench } = this.tools;
    const { rows, length, lastForecast } = this;
    if (predictor === "last") return rows.fromRow(position % length);
    const width = end - start;
    let terms = rows.columns(start, width);
    if (predictor !== "average") {
      this.outputs ??= this.allocate();
      const known = lastForecast?.position === position - 1 ? lastForecast.width : 0;
      const staleFrom = known === width ? width : Math.max(0, known - REACH);
      const { channels, inputScale, weights } = predictor;
      const spec = { rows: length, oldest: (position + 1) % length, channels, inputScale, staleFrom };
      bench.program.forecast(rows.heads, terms, spec, weights, this.outputs.columns(start, width));
      this.lastForecast = { position, width };
      terms = this.outputs.columns(start, width);
    }
    const scores = bench.cleared("page scores", 1, rows.heads * end).splitHeads(rows.heads);
    bench.program.sumRows(length, terms, scores.columns(start, width));
    return scores;
  }

  release(): void {
    for (const view of [this.rows, this.outputs]) if (view) this.tools.context.device.release(view.buffer);
  }

  private allocate(): View {
    const units = this.tools.layers.get(this.layer)?.length ?? 0;
    return this.tools.context.device.floats(this.length, units * this.pages).splitHeads(units);
  }
}
