import { rotarySize } from "../../../common/model/config.ts";
import type { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../../models/context.ts";
import type { CacheEditor } from "../shared/cache-editor.ts";
import { range } from "../shared/selection.ts";
import { headColumnsByRank } from "../shared/staged-unit.ts";
import type { Unit } from "../shared/units.ts";
import type { Workbench } from "../shared/workbench.ts";

/** Records a copy of a unit's entries. Where its heads lie on several ranks, each gets them all. */
function stageWhole(
  context: LoadContext,
  cache: CacheEditor,
  bench: Workbench,
  unit: Unit,
  start: number,
  end: number,
  target: View,
): void {
  const [own, shared] = context.cache.layers[unit.layer].planes;
  if (!shared) {
    cache.stage(unit, start, end, target);
    return;
  }
  const { program } = bench;
  const [rows, ownWidth, sharedWidth] = [end - start, own.count * own.pool.width, shared.pool.width];
  const staged = bench.floats("staged", rows, ownWidth + sharedWidth);
  cache.stage(unit, start, end, staged);
  program.copy(
    rows,
    staged.columns(0, ownWidth),
    target.columns(context.shard.cacheHeads.start * own.pool.width, ownWidth),
  );
  program.copy(rows, staged.columns(ownWidth, sharedWidth), target.columns(target.width - sharedWidth, sharedWidth));
  program.allGather(rows, headColumnsByRank(context.shards, own.pool.width), target);
}

/**
 * Reads tokens back as they were before RoPE. The result takes the positions from `start` to `end`, which every list must
 * hold with no gap up to the newest. Its own result records the copy for one unit, until the device next runs.
 */
export function unrotatedEntries(context: LoadContext) {
  const { device, config } = context;
  const positions = device.ints();
  const backwards = new Map<string, View>();
  return (cache: CacheEditor, bench: Workbench, start: number, end: number) => {
    const rows = end - start;
    positions.reserve(rows);
    positions.ints.set(range(start, end));
    positions.upload(rows);
    let tabled: string | undefined;
    return (unit: Unit, target: View): void => {
      const first = cache.lengthOf(unit) - (cache.position - start);
      stageWhole(context, cache, bench, unit, first, first + rows, target);
      const { attention } = config.layers[unit.layer];
      const width = rotarySize(attention);
      if (width === 0) return;
      const { amplitude, pairing } = attention.rope;
      const frequencies = attention.rope.frequencies[unit.index] ?? attention.rope.frequencies[0];
      const table = bench.floats("turns", rows, width);
      const name = `${amplitude} ${frequencies}`;
      const negated = backwards.get(name) ?? device.constant(Float32Array.from(frequencies, (value) => -value));
      backwards.set(name, negated);
      if (name !== tabled) bench.program.rotaryTable(rows, positions, negated, 1 / amplitude, table);
      tabled = name;
      const keys = target.columns(attention.kind === "grouped" ? 0 : target.width - width, width);
      bench.program.rotate(rows, table, pairing === "interleaved", keys);
    };
  };
}
