import { unitCount } from "../../../common/model/cache-units.ts";
import type { Shard } from "../../../common/model/shard-plan.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { ColumnRange } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../../models/context.ts";
import type { CacheEditor } from "./cache-editor.ts";
import type { Unit } from "./units.ts";
import type { Workbench } from "./workbench.ts";

const MIX_WORDS = 3;
const TERM_WORDS = 2;

/** Each row holds an entry, with the unit's lists side by side, and then its whole key. One weighted sum serves both. */
export interface Staged {
  rows: View;
  keys: View;
  count: number;
}

/** For gathering `width` columns of every cache head. A head that is copied comes from its first rank. */
export function headColumnsByRank(shards: readonly Shard[], width: number): ColumnRange[] {
  return shards.map(({ cacheHeads }, rank) => ({
    start: cacheHeads.start * width,
    count: shards[rank - 1]?.cacheHeads.start === cacheHeads.start ? 0 : cacheHeads.count * width,
  }));
}

/** Records a copy, in floats, of a unit's entries from `start` to `end`. */
export function stageUnit(
  context: LoadContext,
  cache: CacheEditor,
  bench: Workbench,
  unit: Unit,
  start: number,
  end: number,
): Staged {
  const { config, shard, shards } = context;
  const count = end - start;
  const parts = context.cache.layers[unit.layer].reader?.keys ?? [];
  // When a unit is all the heads, the lists of the first plane are spread over the ranks.
  const isSpread = (first: number) => unitCount(config, unit.layer) < config.cacheHeads && first === unit.lists[0].list;
  const widths = parts.map(({ cache, columns }) => columns.count * (isSpread(cache.first) ? config.cacheHeads : 1));
  const entryWidth = unit.lists.reduce((sum, { pool }) => sum + pool.width, 0);
  const keyWidth = widths.reduce((sum, width) => sum + width, 0);
  const rows = bench.floats("staged", count, entryWidth + keyWidth);
  const keys = rows.columns(entryWidth, keyWidth);
  cache.stage(unit, start, end, rows);

  for (const [place, { cache: plane, columns }] of parts.entries()) {
    const target = keys.columns(place === 0 ? 0 : widths[0], widths[place]);
    let [column, head] = [0, isSpread(plane.first) ? shard.cacheHeads.start : 0];
    for (const { list, pool } of unit.lists) {
      if (list >= plane.first && list < plane.first + plane.count) {
        const source = rows.columns(column + columns.start, columns.count);
        bench.program.copy(count, source, target.columns(head++ * columns.count, columns.count));
      }
      column += pool.width;
    }
    if (!isSpread(plane.first)) continue;
    bench.program.allGather(count, headColumnsByRank(shards, columns.count), target);
  }
  return { rows, keys, count };
}

/** Records that the first row of each group becomes the mean of all its rows, by their weights. */
export function averageRows(
  bench: Workbench,
  records: IntBuffer,
  { rows, count }: Staged,
  groups: readonly number[][],
  weights?: Int32Array,
): void {
  let [mix, term] = [0, MIX_WORDS * groups.length];
  records.reserve(groups.reduce((words, { length }) => words + TERM_WORDS * length, term));
  const { ints, floats } = records;
  for (const group of groups) {
    const total = group.reduce((sum, row) => sum + (weights?.[row] ?? 1), 0);
    ints[mix++] = group[0];
    ints[mix++] = term;
    ints[mix++] = group.length;
    for (const row of group) {
      ints[term++] = row;
      floats[term++] = (weights?.[row] ?? 1) / total;
    }
  }
  records.upload(term);
  bench.program.mixRows(groups.length, rows, count, records);
}
