// "Alleviating Forgetfulness of Linear Attention by Hybrid Sparse Attention and Contextualized Learnable Token Eviction"
import type { EvictingWeights } from "../../../common/model/architectures/weights.ts";
import { attendCache } from "../attention/attend.ts";
import { loadQueryKeyValue } from "../attention/keys-and-values.ts";
import { storeParts } from "../attention/store.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadScorer } from "./lte-scorer.ts";
import type { Tally } from "./tally.ts";

/** The window is in the layer's pages. What outlasts it moves to one page of the sequence's state for each head. */
export async function loadEvictingAttention(
  context: LoadContext,
  attention: EvictingWeights,
  { input, output, cache, rotary }: AttentionBranch,
  tally: Tally,
): Promise<Stage> {
  const { device, workspace, shard } = context;
  const { slices, headSize, scale, window, sinks, capacity } = attention;
  const [queryHeads, cacheHeads] = [shard.queryHeads.count, shard.cacheHeads.count];
  const queries = workspace.heads("queries", queryHeads, headSize);
  const [keys, values] = ["keys", "values"].map((name) => workspace.heads(name, cacheHeads, headSize));
  const features = workspace.heads("scorer features", cacheHeads, 2 * headSize).heads;
  const mixed = workspace.heads("mixed", queryHeads, headSize);
  const logSumExp = workspace.heads("log-sum-exps", queryHeads, 1).heads;
  const { store, first, second } = storeParts(context, cache, keys.heads, values.heads);

  const project = await loadQueryKeyValue(context, slices, input, [queries.flat, keys.flat, values.flat]);
  const { score, scores } = await loadScorer(context, attention, features);
  const { slots, type } = context.cache;
  const retained = {
    cache: cache.planes[0],
    queries: queries.heads,
    ...{ scale, scores, window, sinks },
    store: device.pagePool(type, slots.count * cacheHeads, capacity, 2 * headSize),
    ranking: device.floats(slots.count, cacheHeads * (2 * capacity + 1)).splitHeads(cacheHeads),
    output: workspace.heads("other mixed", queryHeads, headSize).heads,
    logSumExp: workspace.heads("other log-sum-exps", queryHeads, 1).heads,
    reads: tally.counter("entriesRead"),
  };

  return inOrder(
    project,
    (program, { rows }) => {
      program.copy(rows, keys.heads, features.columns(0, headSize));
      program.copy(rows, values.heads, features.columns(headSize, headSize));
    },
    score,
    rotary.rotate(queries.heads, keys.heads),
    store,
    attendCache(context, cache, {
      keys: [{ ...first, queries: queries.heads }],
      values: second,
      scale,
      output: mixed.heads,
      logSumExp,
    }),
    (program, batch) => {
      const { rows, stateRuns, directory } = batch;
      program.attendRetained(rows, stateRuns, directory.groups[cache.group], retained);
      program.merge(rows, retained.output, retained.logSumExp, mixed.heads, logSumExp);
      tally.add("entriesRead", batch, (position) => Math.min(position + 1, window));
    },
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
