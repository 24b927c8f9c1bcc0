// "Hierarchy-Aided Sparse Attention for Fast LLMs Prefilling Inference": the diagonal form, which needs no training.
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { attendRanges } from "./shared/range-attention.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const hasa: ReadingPolicy<ReadingSettings<"hasa">> =
  (tools) =>
  ({ segment, sink, tailFrom }) => {
    const beginOf = (position: number) => (position < tailFrom ? position - (position % segment) : 0);
    return {
      needsEveryToken: true,
      attend: (rows, layer, place) => attendRanges(tools, rows, layer, place, sink, beginOf) !== undefined,
    };
  };
