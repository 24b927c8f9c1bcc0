import type { WeightSlice } from "../../common/model/slices.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";

/** Adds each position's stored row to `hidden`. The first cache group's positions are those that a policy renumbers. */
export async function loadLearnedPositions(
  { weights, workspace }: LoadContext,
  slice: WeightSlice,
  hidden: View,
): Promise<Stage> {
  const table = await weights.matrix(slice);
  const looked = workspace.floats("branch output", hidden.width);
  return (program, { rows, positions }) => {
    program.embed(rows, table, 0, positions[0], 1, looked);
    program.add(rows, looked, hidden);
  };
}
