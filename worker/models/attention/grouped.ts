import type { GroupedSlices } from "../../../common/model/attention-weights.ts";
import type { GroupedAttention } from "../../../common/model/config.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadNorm } from "../norm.ts";
import { attendCache } from "./attend.ts";
import { loadComposedProjections } from "./composed.ts";
import { loadQueryKeyValue } from "./keys-and-values.ts";
import { storeParts } from "./store.ts";

/** MHA, GQA and MQA. An entry is the rotated key, then the value. */
export async function loadGroupedAttention(
  context: LoadContext,
  { slices, headSize, scale, composed }: GroupedAttention & { slices: GroupedSlices },
  { input, output, cache, rotary }: AttentionBranch,
): Promise<Stage> {
  const { workspace, shard } = context;
  const queries = workspace.heads("queries", shard.queryHeads.count, headSize);
  const keys = workspace.heads("keys", shard.cacheHeads.count, headSize);
  const values = workspace.heads("values", shard.cacheHeads.count, headSize);
  const mixed = workspace.heads("mixed", shard.queryHeads.count, headSize);
  const { store, first, second } = storeParts(context, cache, keys.heads, values.heads);

  return inOrder(
    slices.composed
      ? await loadComposedProjections(context, slices, slices.composed, input, [queries.flat, keys.flat, values.flat])
      : await loadQueryKeyValue(context, slices, input, [queries.flat, keys.flat, values.flat]),
    slices.headNorms && (await loadNorm(context, [slices.headNorms.query], queries.heads)),
    slices.headNorms && (await loadNorm(context, [slices.headNorms.key], keys.heads)),
    rotary.rotate(queries.heads, keys.heads),
    store,
    attendCache(context, cache, {
      keys: [{ ...first, queries: queries.heads }],
      values: second,
      scale,
      output: mixed.heads,
    }),
    slices.composed &&
      (await loadNorm(context, [slices.composed.outputNorm], mixed.heads, mixed.heads, composed?.normEpsilon)),
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
