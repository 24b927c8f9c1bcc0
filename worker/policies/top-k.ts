// "Memory-efficient Transformers via Top-k Attention"
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import type { ReadingPolicy } from "./shared/selector.ts";
import { ThinnedAttention } from "./shared/thinned-attention.ts";

export const topK: ReadingPolicy<ReadingSettings<"top-k">> = (tools) => {
  const thinned = new ThinnedAttention(tools);
  return ({ k }) => ({
    attend(rows, layer, place) {
      if (thinned.staysDense(rows, k)) return false;
      thinned.attend(rows, layer, place, () => ({ kind: "top-k", k }));
      return true;
    },
  });
};
