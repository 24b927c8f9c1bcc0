import type { TiedSlices } from "../../../common/model/attention-weights.ts";
import { rotarySize, type TiedAttention } from "../../../common/model/config.ts";
import type { KeyPart } from "../../../kernels/program.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadProjections } from "../linear.ts";
import { attendCache } from "./attend.ts";
import { storeParts } from "./store.ts";

/** GTA. The cached state is the value, and its first columns are also the key's unrotated part. */
export async function loadTiedAttention(
  context: LoadContext,
  attention: TiedAttention & { slices: TiedSlices },
  { input, output, cache, rotary }: AttentionBranch,
): Promise<Stage> {
  const { workspace, shard } = context;
  const { slices, headSize, scale } = attention;
  const rotated = rotarySize(attention);
  const unrotated = headSize - rotated;
  const queries = workspace.heads("queries", shard.queryHeads.count, headSize);
  const states = workspace.heads("values", shard.cacheHeads.count, headSize);
  const rotaryKeys = workspace.heads("keys", attention.privateRotaryKeys ? shard.cacheHeads.count : 1, rotated);
  const mixed = workspace.heads("mixed", shard.queryHeads.count, headSize);
  const { store, first, second } = storeParts(context, cache, states.heads, rotaryKeys.heads);

  const rotaryQueries = queries.heads.columns(unrotated, rotated);
  const keys: KeyPart[] = [
    { cache: first.cache, columns: { start: 0, count: unrotated }, queries: queries.heads.columns(0, unrotated) },
    { ...second, queries: rotaryQueries },
  ].filter(({ columns }) => columns.count > 0);

  return inOrder(
    await loadProjections(
      context,
      [input, slices.query, queries.flat],
      [input, slices.state, states.flat],
      [input, slices.rotaryKey, rotaryKeys.flat],
    ),
    rotary.rotate(rotaryQueries, rotaryKeys.heads),
    store,
    attendCache(context, cache, { keys, values: first, scale, output: mixed.heads }),
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
