// "Rectified Sparse Attention for Efficient Long-Sequence Generation". The coordinator schedules the rectification.

import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { BlockChoice } from "./shared/block-choice.ts";
import { PageBounds } from "./shared/page-bounds.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const resa: ReadingPolicy<ReadingSettings<"resa">> =
  (tools) =>
  (settings, { finalLength }) => {
    const bounds = new PageBounds(tools, finalLength);
    const choice = new BlockChoice(tools, settings);
    return {
      observe(rows, layer) {
        bounds.markStale(rows, layer);
        if (!choice.readsAll(rows)) bounds.update(rows, layer);
      },
      attend(rows, layer, place) {
        if (choice.readsAll(rows)) return false;
        bounds.update(rows, layer);
        choice.attend(rows, layer, place, bounds.score(rows, layer));
        return true;
      },
      forget() {
        bounds.forget();
        choice.forget();
      },
    };
  };
