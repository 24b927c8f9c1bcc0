// What the kinds of attention with ordinary keys and values have in common.
import type { GroupedSlices } from "../../../common/model/attention-weights.ts";
import type { Attention, CacheLists } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { LoadContext, Stage } from "../context.ts";
import { loadProjections } from "../linear.ts";

export function loadQueryKeyValue(
  context: LoadContext,
  { query, key, value }: Pick<GroupedSlices, "query" | "key" | "value">,
  input: View,
  [queries, keys, values]: View[],
): Promise<Stage> {
  return loadProjections(context, [input, query, queries], [input, key, keys], [input, value, values]);
}

/** Over lists whose entries are a key and then a value, each of the queries' width. */
export function attentionOf(queries: View, scale: number) {
  const count = queries.width;
  return (cache: CacheLists, output: View, logSumExp?: View): Attention => ({
    keys: [{ cache, columns: { start: 0, count }, queries }],
    values: { cache, columns: { start: count, count } },
    scale,
    output,
    logSumExp,
  });
}
