import type { CachedColumns } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { LayerCache } from "../../kv/kv-cache.ts";
import type { Batch, LoadContext, Stage } from "../context.ts";

export interface Stored {
  /** Appends the batch's entries. */
  store: Stage;
  /** Where each of the two parts then lies. */
  first: CachedColumns;
  second: CachedColumns;
}

/** Caches two things per token: side by side in one entry or, if the layer has two planes, one in each. */
export function storeParts(
  { workspace, cache: kv }: LoadContext,
  { group, planes }: LayerCache,
  first: View,
  second: View,
): Stored {
  const [cache, secondPlane] = planes;
  const needPages = ({ directory, segments }: Batch) => {
    if (!kv.pager) return;
    for (const [pool, page] of directory.pagesToFavour(planes)) kv.pager.favour(pool, page);
    kv.pager.need(directory.wants(0, segments.length, planes, true));
  };
  const firstColumns = { cache, columns: { start: 0, count: first.width } };
  if (secondPlane) {
    return {
      store(program, batch) {
        const { rows, directory } = batch;
        needPages(batch);
        program.append(rows, first, directory.groups[group], cache);
        program.append(rows, second, directory.groups[group], secondPlane);
      },
      first: firstColumns,
      second: { cache: secondPlane, columns: { start: 0, count: second.width } },
    };
  }
  const entries = workspace.heads("entries", cache.count, cache.pool.width).heads;
  const firstPlace = entries.columns(0, first.width);
  const secondPlace = entries.columns(first.width, second.width);
  return {
    store(program, batch) {
      const { rows, directory } = batch;
      needPages(batch);
      program.copy(rows, first, firstPlace);
      program.copy(rows, second, secondPlace);
      program.append(rows, entries, directory.groups[group], cache);
    },
    first: firstColumns,
    second: { cache, columns: { start: first.width, count: second.width } },
  };
}
