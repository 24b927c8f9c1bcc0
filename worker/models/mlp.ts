import type { MlpSlices } from "../../common/model/mlp-weights.ts";
import { innerColumns, loadClosing } from "./closing.ts";
import { type Branch, inOrder, type LoadContext, type Stage } from "./context.ts";
import { loadProjections } from "./linear.ts";

/** This rank's share of a gated MLP. */
export async function loadMlp(context: LoadContext, slices: MlpSlices, { input, output }: Branch): Promise<Stage> {
  const width = slices.gate.weight.rows.count;
  const gates = context.workspace.floats("gates", width);
  const inner = context.workspace.floats("inner", width);
  return inOrder(
    await loadProjections(context, [input, slices.gate, gates], [input, slices.up, inner]),
    (program, { rows }) => program.gate(rows, context.config.activation, gates, inner),
    await loadClosing(context, inner, innerColumns(context, slices.gate.weight.shape[0]), slices.down, output),
  );
}
