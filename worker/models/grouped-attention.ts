import type { AttentionSlices } from "../../common/model/weights.ts";
import type { Attention } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";
import { loadProjections } from "./linear.ts";
import type { Rotary } from "./rotary.ts";

export interface AttentionSite {
  layer: number;
  rotary: Rotary;
  input: View;
  output: View;
}

/** This rank's heads of MHA, GQA or MQA. An entry is the rotated key, then the value. */
export async function loadGroupedAttention(
  context: LoadContext,
  slices: AttentionSlices,
  { layer, rotary, input, output }: AttentionSite,
): Promise<Stage> {
  const { workspace, shard } = context;
  const { headSize } = context.config;
  const queryHeads = shard.queryHeads.count;
  const cacheHeads = shard.cacheHeads.count;
  const queries = workspace.floats("queries", queryHeads * headSize);
  const keys = workspace.floats("keys", cacheHeads * headSize);
  const values = workspace.floats("values", cacheHeads * headSize);
  const mixed = workspace.floats("mixed", queryHeads * headSize);
  const entries = workspace.floats("entries", cacheHeads * 2 * headSize).splitHeads(cacheHeads);

  const project = await loadProjections(context, input, [
    [slices.query, queries],
    [slices.key, keys],
    [slices.value, values],
  ]);
  const combine = await loadProjections(context, mixed, [[slices.output, output]]);

  const keyHeads = keys.splitHeads(cacheHeads);
  const valueHeads = values.splitHeads(cacheHeads);
  const entryKeys = entries.columns(0, headSize);
  const entryValues = entries.columns(headSize, headSize);
  const attention: Attention = {
    queries: queries.splitHeads(queryHeads),
    output: mixed.splitHeads(queryHeads),
    cache: context.cache.listsOfLayer(layer),
    key: { start: 0, count: headSize },
    value: { start: headSize, count: headSize },
    scale: headSize ** -0.5,
  };

  return (program, batch) => {
    const { rows, directory } = batch;
    project(program, batch);
    rotary.rotate(program, rows, attention.queries);
    rotary.rotate(program, rows, keyHeads);
    program.copy(rows, keyHeads, entryKeys);
    program.copy(rows, valueHeads, entryValues);
    program.append(rows, entries, directory, attention.cache);
    program.attend(rows, directory, attention);
    combine(program, batch);
  };
}
