// "MoA: Mixture of Sparse Attention for Automatic Large Language Model Compression"
import { entriesInSpan } from "../../common/policies/retention/moa-spans.ts";
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { joined, range } from "./shared/selection.ts";

export const moa: RetentionPolicy<RetentionSettings<"moa">> =
  () =>
  ({ block, spans }) => {
    const reads = (layer: number, unit: number, position: number) => entriesInSpan(spans[layer][unit], position, block);
    return {
      spans: { block, reads },
      act({ cache, position }) {
        for (const unit of cache.units) {
          const length = cache.lengthOf(unit);
          const passed = length - reads(unit.layer, unit.index, position);
          if (passed > 0) cache.keep(unit, joined([range(0, block), range(block + passed, length)]));
        }
      },
    };
  };
