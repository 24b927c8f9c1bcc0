// "Native Sparse Attention: Hardware-Aligned and Natively Trainable Sparse Attention", with its selected branch alone.
import { unitCount, unitsOn } from "../../common/model/cache-units.ts";
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { CompressedKeys } from "./nsa/compressed-keys.ts";
import { BlockChoice } from "./shared/block-choice.ts";
import { sumHeadsByGroup } from "./shared/head-sums.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const nsa: ReadingPolicy<ReadingSettings<"nsa">> =
  (tools) =>
  (settings, { finalLength }) => {
    const { bench, context } = tools;
    const { config, shard } = context;
    const { blockEntries, compress, stride } = settings;
    const keys = new CompressedKeys(tools, settings, finalLength);
    const choice = new BlockChoice(tools, settings);
    return {
      observe(rows, layer) {
        if (!choice.readsAll(rows)) keys.update(rows, layer);
      },
      attend(rows, layer, place) {
        if (choice.readsAll(rows)) return false;
        keys.update(rows, layer);
        const shape = {
          stridesPerBlock: blockEntries / stride,
          stridesPerEntry: compress / stride,
          pagesPerBlock: blockEntries / rows.lists.pageEntries,
        };
        const own = unitsOn(config, layer, shard);
        const pages = choice.mostBlocks(rows) * shape.pagesPerBlock;
        const scores = bench.floats("page scores", 1, own.count * pages).splitHeads(own.count);
        bench.program.scoreBlocks(1, keys.weigh(rows, layer), shape, scores);
        choice.attend(rows, layer, place, sumHeadsByGroup(tools, "head sums", scores, own, unitCount(config, layer)));
        return true;
      },
      forget() {
        keys.forget();
        choice.forget();
      },
    };
  };
