// A cache of random entries, and random queries to attend over it.
import type { Device } from "../../kernels/device.ts";
import type { Attention, CacheLists } from "../../kernels/program.ts";
import { PageAllocator } from "../kv/page-allocator.ts";
import { PageDirectoryWriter } from "../kv/page-directory.ts";
import { PageLists } from "../kv/page-lists.ts";
import { SequenceCache } from "../kv/sequence-cache.ts";
import { keyWidthOf, type Variant } from "./variants.ts";

export interface AttentionSettings {
  form: string;
  threads: number;
  context: number;
  runs: number;
}

export const PAGE_ENTRIES = 16;
const FILL_ROWS = 512;
/** Enough layers are run in turn to exceed any processor's cache. */
export const WORKING_SET_BYTES = 512 << 20;
export const ALONE = { index: 0, count: 1 };

export const layerBytesOf = ({ planes }: Variant, context: number) =>
  2 * context * planes.reduce((sum, { heads, width }) => sum + heads * width, 0);

function noise(device: Device, rows: number, heads: number, width: number) {
  const view = device.floats(rows, heads * width);
  device.write(
    view,
    Float32Array.from({ length: rows * heads * width }, () => 3 * (Math.random() - 0.5)),
  );
  return view.splitHeads(heads);
}

/** One sequence with `context` random entries in every layer. */
export async function fillCache(device: Device, { planes }: Variant, layers: number, context: number) {
  const pagesPerList = Math.ceil(context / PAGE_ENTRIES);
  const allocators: PageAllocator[] = [];
  const caches: CacheLists[][] = Array.from({ length: layers }, () => []);
  for (const { heads, width } of planes) {
    const pool = device.pagePool("bfloat16", layers * heads * pagesPerList, PAGE_ENTRIES, width);
    const allocator = new PageAllocator(layers * heads * pagesPerList);
    for (const layer of caches) {
      layer.push({ pool, first: allocators.length, count: heads });
      allocators.push(...Array<PageAllocator>(heads).fill(allocator));
    }
  }
  const sequence = new SequenceCache([new PageLists(allocators, PAGE_ENTRIES)], ALONE, 0);
  const directory = new PageDirectoryWriter(device, [undefined], ALONE);
  const describe = (rows: number) => {
    directory.begin(1, rows);
    directory.add(sequence, rows);
    directory.upload();
    return directory.groups[0];
  };
  const entries = planes.map(({ heads, width }) => noise(device, FILL_ROWS, heads, width));
  while (sequence.position < context) {
    const rows = Math.min(FILL_ROWS, context - sequence.position);
    sequence.moveTo(sequence.position + rows);
    const pages = describe(rows);
    for (const layer of caches) {
      for (const [plane, cache] of layer.entries()) device.program.append(rows, entries[plane], pages, cache);
    }
    await device.run();
  }
  return { caches, directory, describe };
}

/** The function gives the attention of `rows` queries over one layer's planes. */
export function randomQueries(device: Device, variant: Variant, rows: number): (planes: CacheLists[]) => Attention {
  const { queryHeads, keys, value } = variant;
  const queries = keys.map(({ columns }) => noise(device, rows, queryHeads, columns.count));
  const output = noise(device, rows, queryHeads, value.count);
  return (planes) => ({
    keys: keys.map(({ plane, columns }, part) => ({ cache: planes[plane], columns, queries: queries[part] })),
    values: { cache: planes[0], columns: value },
    scale: keyWidthOf(variant) ** -0.5,
    output,
  });
}
