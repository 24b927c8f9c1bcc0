// "TriangleMix: A Lossless and Efficient Attention Pattern for Long Context Prefilling"
import type { ReadingSettings } from "../../common/policies/reading/registry.ts";
import { bfla } from "./bfla.ts";
import { delta } from "./delta.ts";
import { hasa } from "./hasa.ts";
import { sale } from "./sale.ts";
import { attendRanges } from "./shared/range-attention.ts";
import type { ReadingPolicy } from "./shared/selector.ts";

export const trianglemix: ReadingPolicy<ReadingSettings<"trianglemix">> = (tools) => {
  const shallowMethods = { bfla: bfla(tools), sale: sale(tools), delta: delta(tools), hasa: hasa(tools) };
  return ({ start, sink, window, denseFrom, shallow }, span, artifact) => {
    const inner = shallow && shallowMethods[shallow.name](shallow.settings as never, span, artifact);
    const beginOf = (position: number) => (position < denseFrom ? position + 1 - window : 0);
    return {
      ...inner,
      needsEveryToken: true,
      attend: (rows, layer, place) =>
        layer < start
          ? (inner?.attend(rows, layer, place) ?? false)
          : attendRanges(tools, rows, layer, place, sink, beginOf) !== undefined,
    };
  };
};
