// Decode attention alone, against the roofline of the machine that runs it.
import type { Addon } from "../../kernels/addon.ts";
import { Device } from "../../kernels/device.ts";
import type { Attention, CacheLists, ColumnRange } from "../../kernels/program.ts";
import { PageAllocator } from "../kv/page-allocator.ts";
import { PageDirectoryWriter } from "../kv/page-directory.ts";
import { PageLists } from "../kv/page-lists.ts";
import { SequenceCache } from "../kv/sequence-cache.ts";

interface Variant {
  planes: { heads: number; width: number }[];
  keys: { plane: number; columns: ColumnRange }[];
  value: ColumnRange;
}

const QUERY_HEADS = 16;
const PAGE_ENTRIES = 16;
const FILL_ROWS = 512;
/** Enough layers are run in turn to exceed any processor's cache. */
const WORKING_SET_BYTES = 512 << 20;
const ALONE = { index: 0, count: 1 };

const range = (start: number, count: number): ColumnRange => ({ start, count });
const ROTARY_PLANE = { heads: 1, width: 64 };
const ROTARY_KEY = { plane: 1, columns: range(0, 64) };

/** The 1.47B shapes of "Hardware-Efficient Attention for Fast Decoding": 16 query heads of 128, on one rank. */
export const VARIANTS = {
  "GQA-4": { planes: [{ heads: 4, width: 256 }], keys: [{ plane: 0, columns: range(0, 128) }], value: range(128, 128) },
  "GTA-4": {
    planes: [{ heads: 4, width: 128 }, ROTARY_PLANE],
    keys: [{ plane: 0, columns: range(0, 64) }, ROTARY_KEY],
    value: range(0, 128),
  },
  "GLA-2": {
    planes: [{ heads: 2, width: 256 }, ROTARY_PLANE],
    keys: [{ plane: 0, columns: range(0, 256) }, ROTARY_KEY],
    value: range(0, 256),
  },
  MLA: {
    planes: [{ heads: 1, width: 576 }],
    keys: [
      { plane: 0, columns: range(0, 512) },
      { plane: 0, columns: range(512, 64) },
    ],
    value: range(0, 512),
  },
} satisfies Record<string, Variant>;

export interface AttentionSettings {
  form: string;
  threads: number;
  context: number;
  runs: number;
}

/** One timed pass over the layers, with the machine's limits as measured just before it. */
export interface AttentionRun {
  secondsPerLayer: number;
  /** The least time that reading the entries once, or doing the arithmetic, could take. */
  memorySeconds: number;
  arithmeticSeconds: number;
}

function noise(device: Device, rows: number, heads: number, width: number) {
  const view = device.floats(rows, heads * width);
  device.write(
    view,
    Float32Array.from({ length: rows * heads * width }, () => 3 * (Math.random() - 0.5)),
  );
  return view.splitHeads(heads);
}

/** One sequence with `context` random entries in every layer. */
async function fillCache(device: Device, { planes }: Variant, layers: number, context: number) {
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
  return { caches, describe };
}

/** For each count of query tokens, `runs` timed passes. */
export async function timeAttention(
  addon: Addon,
  variant: Variant,
  tokenCounts: number[],
  { form, threads, context, runs }: AttentionSettings,
): Promise<AttentionRun[][]> {
  const { planes, keys, value } = variant;
  const layerBytes = 2 * context * planes.reduce((sum, { heads, width }) => sum + heads * width, 0);
  const keyWidth = keys.reduce((sum, { columns }) => sum + columns.count, 0);
  const device = new Device(addon, { form, threads, exact: false });
  try {
    const { caches, describe } = await fillCache(device, variant, Math.ceil(WORKING_SET_BYTES / layerBytes), context);
    const results: AttentionRun[][] = [];
    for (const tokens of tokenCounts) {
      const queries = keys.map(({ columns }) => noise(device, tokens, QUERY_HEADS, columns.count));
      const output = noise(device, tokens, QUERY_HEADS, value.count);
      const layers = caches.map(
        (layer): Attention => ({
          keys: keys.map(({ plane, columns }, part) => ({ cache: layer[plane], columns, queries: queries[part] })),
          values: { cache: layer[0], columns: value },
          scale: keyWidth ** -0.5,
          output,
        }),
      );
      const directory = describe(tokens);
      const timed: AttentionRun[] = [];
      for (let run = 0; run < runs; run++) {
        const peaks = addon.measureCpuPeaks(form, threads, WORKING_SET_BYTES);
        for (const attention of layers) device.program.attend(tokens, directory, attention);
        const start = performance.now();
        await device.run();
        timed.push({
          secondsPerLayer: (performance.now() - start) / 1000 / layers.length,
          memorySeconds: layerBytes / peaks.bytesPerSecond,
          arithmeticSeconds:
            (2 * tokens * QUERY_HEADS * context * (keyWidth + value.count)) / peaks.operationsPerSecond,
        });
      }
      results.push(timed);
    }
    return results;
  } finally {
    device.close();
  }
}
