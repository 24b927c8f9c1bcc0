// "Top-Theta Attention: Sparsifying Transformers by Compensated Thresholding"
import type { Artifacts } from "../../common/policies/artifacts/format.ts";
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import type { View } from "../../kernels/view.ts";
import type { ReadingPolicy } from "./shared/selector.ts";
import { STATISTICS, ThinnedAttention } from "./shared/thinned-attention.ts";
import { ValueMeans } from "./shared/value-means.ts";

/** A value between those at `lengths`, by the logarithm of the count. Beyond the ends it stays level. */
export function interpolator(lengths: readonly number[], count: number): (values: readonly number[]) => number {
  const above = lengths.findIndex((length) => length >= count);
  if (above <= 0) return (values) => values.at(above) as number;
  const share = Math.log(count / lengths[above - 1]) / Math.log(lengths[above] / lengths[above - 1]);
  return (values) => (1 - share) * values[above - 1] + share * values[above];
}

export const topTheta: ReadingPolicy<ReadingSettings<"top-theta">, NonNullable<Artifacts["top-theta"]>> = (tools) => {
  const { context, bench, layers } = tools;
  const { device, workspace, shard } = context;
  const heads = shard.queryHeads.count;
  const thinned = new ThinnedAttention(tools);
  /** By layer, and then by the batch's rows. */
  const limits = new Map(
    [...layers.keys()].map((layer) => [layer, device.floats(workspace.rows, 2 * heads).splitHeads(heads)]),
  );

  return ({ k, denseUpTo, mode, sdc, gamma, addsMean }, _, { lengths, tables }) => {
    const table = tables.find((table) => table.k === k) ?? tables[0];
    const means = new ValueMeans(tools);
    return {
      attend(rows, layer, place) {
        const fewest = Math.max(denseUpTo, table.layerK[layer]);
        if (thinned.staysDense(rows, fewest)) return false;
        const values = new Float32Array(2 * heads * rows.count);
        for (const [index, { lists, queryHeads }] of rows.unitsOf(layer).entries()) {
          for (let row = 0; row < rows.count; row++) {
            const visible = bench.directory.visibleEntries(place, lists[0].list, row);
            const atLength = interpolator(lengths, visible);
            for (let head = index * queryHeads; head < (index + 1) * queryHeads; head++) {
              const [at, named] = [2 * (row * heads + head), shard.queryHeads.start + head];
              values[at] = visible <= fewest ? Number.NEGATIVE_INFINITY : atLength(table[mode][layer][named]);
              values[at + 1] = atLength(table.dropped[layer][named]);
            }
          }
        }
        const thresholds = (limits.get(layer) as View).fromRow(rows.firstRow);
        device.write(thresholds, values);
        const statistics = thinned.attend(rows, layer, place, (row) => ({
          kind: mode,
          thresholds: thresholds.fromRow(row),
          dropped: sdc,
          gamma,
        }));

        // The dropped share of the softmax goes to the mean value, or else to nothing.
        const { output } = rows.attention(layer);
        const rest = addsMean ? means.of(rows, layer, place) : bench.zeros(output);
        const [kept, dropped] = [STATISTICS.keptMass, STATISTICS.droppedMass].map((column) =>
          statistics.columns(column, 1),
        );
        bench.program.merge(rows.count, rest, dropped, output, kept);
        return true;
      },
      forget: () => means.forget(),
    };
  };
};
