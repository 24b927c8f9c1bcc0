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
  /** The batch's entries in the first plane, once it is stored. */
  entries: View;
}

function needPagesOf({ cache: kv }: LoadContext, { planes }: LayerCache, { directory, segments }: Batch): void {
  if (!kv.pager) return;
  for (const [pool, page] of directory.pagesToFavour(planes)) kv.pager.favour(pool, page);
  kv.pager.need(directory.wants(0, segments.length, planes, true));
}

/** Caches one thing per token, as a whole entry. */
export function storeWhole(
  context: LoadContext,
  layer: LayerCache,
  source: View,
): { store: Stage; entries: CachedColumns } {
  const [cache] = layer.planes;
  return {
    store(program, batch) {
      needPagesOf(context, layer, batch);
      program.append(batch.rows, source, batch.directory.groups[layer.group], cache);
    },
    entries: { cache, columns: { start: 0, count: source.width } },
  };
}

/** Caches two things per token: side by side in one entry or, if an entry has room for only the first, one in each plane. */
export function storeParts(context: LoadContext, layer: LayerCache, first: View, second: View): Stored {
  const { group, planes } = layer;
  const [cache, secondPlane] = planes;
  const needPages = (batch: Batch) => needPagesOf(context, layer, batch);
  const firstColumns = { cache, columns: { start: 0, count: first.width } };
  if (cache.pool.width === first.width) {
    return {
      entries: first,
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
  const entries = context.workspace.heads("entries", cache.count, cache.pool.width).heads;
  const firstPlace = entries.columns(0, first.width);
  const secondPlace = entries.columns(first.width, second.width);
  return {
    entries,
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
