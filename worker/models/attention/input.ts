import type { GroupedSlices } from "../../../common/model/attention-weights.ts";
import type { InputAttention } from "../../../common/model/config.ts";
import { indicesOf } from "../../../common/model/shard-plan.ts";
import type { Matrix } from "../../../kernels/device.ts";
import type { Product } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadProjections } from "../linear.ts";
import { storeWhole } from "./store.ts";
import { attendInCheaperForm } from "./two-forms.ts";

type Input = InputAttention & { slices: GroupedSlices };

/** For each of the rank's query heads, the key-value head that it reads. */
const keyHeadsOf = ({ config, shard }: LoadContext, { keyHeads }: Input) =>
  indicesOf(shard.queryHeads).map((head) => Math.floor((head * keyHeads) / config.queryHeads));

/** From the queries to the heads' outputs. The keys' bias would shift a whole row of logits, so neither form adds it. */
async function loadForms(
  context: LoadContext,
  attention: Input,
  { input, cache }: AttentionBranch,
  queries: View,
  mixed: View,
): Promise<Stage> {
  const { workspace, weights } = context;
  const { slices, headSize, scale } = attention;
  const { heads } = queries;
  const keys = await weights.matrixParts(slices.key.weight, headSize);
  const transposedKeys: Matrix[] = [];
  for (const matrix of keys) transposedKeys.push(await weights.transpose(matrix, slices.key.weight));
  const values = await weights.matrixParts(slices.value.weight, headSize);

  const { store, entries } = storeWhole(context, cache, input);
  const wideQueries = workspace.heads("absorbed queries", heads, input.width).heads;
  const wideOutputs = workspace.heads("mixed latents", heads, input.width).heads;
  const copies = workspace.floats("entries", input.width);
  const rebuilt = workspace.pagedFloats("rebuilt", heads, 2 * headSize);
  const rebuiltPart = (start: number) => ({
    cache: { pool: rebuilt.pool, first: 0, count: heads },
    columns: { start, count: headSize },
  });
  const keyHeads = keyHeadsOf(context, attention);
  const perHead = (from: View, matrices: Matrix[], to: View): Product[] =>
    keyHeads.map((keyHead, head) => ({
      input: from.head(head),
      matrix: matrices[keyHead - keyHeads[0]],
      output: to.head(head),
    }));

  const absorbed = {
    absorb: perHead(queries, transposedKeys, wideQueries),
    attention: { keys: [{ ...entries, queries: wideQueries }], values: entries, scale, output: wideOutputs },
    restore: perHead(wideOutputs, values, mixed),
  };
  const expanded = {
    planes: [{ cache: entries.cache, entries: copies }],
    rebuild: [keys, values].flatMap((matrices, part) =>
      perHead(copies.repeatHeads(heads), matrices, rebuilt.view.columns(part * headSize, headSize)),
    ),
    attention: { keys: [{ ...rebuiltPart(0), queries }], values: rebuiltPart(headSize), scale, output: mixed },
  };
  return inOrder(store, attendInCheaperForm(context, cache, absorbed, expanded));
}

/** EL-attention. An entry is the layer's input, which every head reads as both key and value. */
export async function loadInputAttention(
  context: LoadContext,
  attention: Input,
  branch: AttentionBranch,
): Promise<Stage> {
  const { workspace, weights, shard } = context;
  const { slices, headSize } = attention;
  const queries = workspace.heads("queries", shard.queryHeads.count, headSize);
  const mixed = workspace.heads("mixed", shard.queryHeads.count, headSize);
  // The weights of a softmax sum to 1, so the values' bias can wait until after it.
  const { bias } = slices.value;
  const valueBias =
    bias &&
    (await weights.vector(
      keyHeadsOf(context, attention).map((head) => ({ ...bias, columns: { start: head * headSize, count: headSize } })),
    ));
  return inOrder(
    await loadProjections(context, [branch.input, slices.query, queries.flat]),
    await loadForms(context, attention, branch, queries.heads, mixed.heads),
    valueBias && ((program, { rows }) => program.add(rows, valueBias, mixed.flat)),
    await loadAttentionOutput(context, mixed.flat, slices.output, branch.output),
  );
}
