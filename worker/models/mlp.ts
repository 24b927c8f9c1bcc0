import type { MlpSlices } from "../../common/model/weights.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";
import { loadProjections } from "./linear.ts";

/** This rank's share of a gated MLP. */
export async function loadMlp(context: LoadContext, slices: MlpSlices, input: View, output: View): Promise<Stage> {
  const width = slices.gate.weight.rows.count;
  const gates = context.workspace.floats("gates", width);
  const inner = context.workspace.floats("inner", width);
  const expand = await loadProjections(context, input, [
    [slices.gate, gates],
    [slices.up, inner],
  ]);
  const contract = await loadProjections(context, inner, [[slices.down, output]]);
  return (program, batch) => {
    expand(program, batch);
    program.gate(batch.rows, "silu", gates, inner);
    contract(program, batch);
  };
}
