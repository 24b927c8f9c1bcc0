// "Double-P: Hierarchical Top-P Sparse Attention for Long-Context LLMs"

import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import type { View } from "../../kernels/view.ts";
import { ClusterAttention } from "./double-p/cluster-attention.ts";
import { ClusterIndex } from "./double-p/cluster-index.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const doubleP: ReadingPolicy<ReadingSettings<"double-p">> = (tools) => {
  const { device, workspace, shard } = tools.context;
  const layers = [...tools.layers.keys()];
  const mixes = device.ints();
  const mostLists = shard.cacheHeads.count + 1;
  /** The entries that each list reads: by layer, and then by the batch's rows. */
  const counts = new Map(
    layers.map((layer) => [layer, device.floats(workspace.rows, mostLists).splitHeads(mostLists)]),
  );

  return (settings, { finalLength }) => {
    const indexes = new Map<number, ClusterIndex>();
    const lastPages: Int32Array[] = [];
    let step: ClusterAttention | undefined;
    return {
      async prepare(cache) {
        if (cache.position < settings.denseBelow) return;
        for (const layer of layers) {
          const index = indexes.get(layer) ?? new ClusterIndex(tools, layer, settings, finalLength);
          indexes.set(layer, index);
          await index.extend(cache, mixes);
        }
      },
      attend(rows, layer) {
        const index = indexes.get(layer);
        if (!index) return false;
        if (step?.rows !== rows) step = new ClusterAttention(tools, rows, settings, finalLength);
        step.attend(layer, index, counts.get(layer) as View, lastPages);
        return true;
      },
      forget() {
        for (const index of indexes.values()) index.release();
        indexes.clear();
        lastPages.length = 0;
      },
    };
  };
};
