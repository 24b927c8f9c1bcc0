import type { DenseSlices } from "../../common/model/mlp-weights.ts";
import type { View } from "../../kernels/view.ts";
import { innerColumns, loadClosing } from "./closing.ts";
import { type Branch, inOrder, type LoadContext, type Stage } from "./context.ts";
import { loadProjections } from "./linear.ts";

async function loadInner(context: LoadContext, { gate, up }: DenseSlices, input: View, inner: View): Promise<Stage> {
  const { activation } = context.config;
  if (!gate) {
    const projection = await loadProjections(context, [input, up, inner]);
    return inOrder(projection, (program, { rows }) => program.activate(rows, activation, inner));
  }
  const gates = context.workspace.floats("gates", inner.width);
  const projections = await loadProjections(context, [input, gate, gates], [input, up, inner]);
  return inOrder(projections, (program, { rows }) => program.gate(rows, activation, gates, inner));
}

/** This rank's share of an MLP. */
export async function loadMlp(context: LoadContext, slices: DenseSlices, { input, output }: Branch): Promise<Stage> {
  const inner = context.workspace.floats("inner", slices.up.weight.rows.count);
  return inOrder(
    await loadInner(context, slices, input, inner),
    await loadClosing(context, inner, innerColumns(context, slices.up.weight.shape[0]), slices.down, output),
  );
}
