// Decode attention alone, against the roofline of the machine that runs it.
import type { Addon } from "../../kernels/addon.ts";
import { Device } from "../../kernels/device.ts";
import { type AttentionSettings, fillCache, layerBytesOf, randomQueries, WORKING_SET_BYTES } from "./random-cache.ts";
import { keyWidthOf, type Variant } from "./variants.ts";

/** One timed pass over the layers, with the machine's limits as measured just before it. */
export interface AttentionRun {
  secondsPerLayer: number;
  /** The least time that reading the entries once, or doing the arithmetic, could take. */
  memorySeconds: number;
  arithmeticSeconds: number;
}

/** For each count of query tokens, `runs` timed passes. */
export async function timeAttention(
  addon: Addon,
  variant: Variant,
  tokenCounts: number[],
  { form, threads, context, runs }: AttentionSettings,
): Promise<AttentionRun[][]> {
  const layerBytes = layerBytesOf(variant, context);
  const operationsPerToken = 2 * variant.queryHeads * context * (keyWidthOf(variant) + variant.value.count);
  const device = new Device(addon, { form, threads, exact: false });
  try {
    const { caches, describe } = await fillCache(device, variant, Math.ceil(WORKING_SET_BYTES / layerBytes), context);
    const results: AttentionRun[][] = [];
    for (const tokens of tokenCounts) {
      const layers = caches.map(randomQueries(device, variant, tokens));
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
          arithmeticSeconds: (tokens * operationsPerToken) / peaks.operationsPerSecond,
        });
      }
      results.push(timed);
    }
    return results;
  } finally {
    device.close();
  }
}
