import type { Range } from "../../../common/model/shard-plan.ts";
import { View } from "../../../kernels/view.ts";
import type { PolicyTools } from "./selector.ts";

/**
 * Records the sums of one row's heads by group, where the rank's heads divide evenly among its `own` of `groups`.
 * Where ranks share a group they add up their parts, so every rank must call it, with the same width.
 */
export function sumHeadsByGroup(
  { context, bench }: PolicyTools,
  name: string,
  row: View,
  own: Range,
  groups: number,
): View {
  const shared = context.shard.rankCount > groups;
  const all = bench.cleared(name, 1, (shared ? groups : own.count) * row.width);
  const sums = all.splitHeads(all.width / row.width).headRange(shared ? own.start : 0, own.count);
  const size = row.heads / own.count;
  bench.program.sumRows(
    size,
    new View(row.buffer, row.offset, row.headStride, row.width, own.count, size * row.headStride),
    sums,
  );
  if (shared) bench.program.allReduce(1, all);
  return sums;
}
