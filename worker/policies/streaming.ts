// "Efficient Streaming Language Models with Attention Sinks"
import type { RetentionSettings } from "../../common/policies/retention/registry.ts";
import type { RetentionPolicy } from "./shared/retainer.ts";
import { joined, range } from "./shared/selection.ts";

export const streaming: RetentionPolicy<RetentionSettings<"streaming">> =
  () =>
  ({ sinks }) => ({
    act({ cache, kept }) {
      if (kept === undefined) return;
      for (const unit of cache.units) {
        const length = cache.lengthOf(unit);
        if (length > kept) cache.keep(unit, joined([range(0, sinks), range(length - kept + sinks, length)]));
      }
    },
  });
