import type { WeightSlice } from "../../common/model/slices.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";

/** RMSNorm of each head. The slices, end to end, hold either one head's gains or every head's. */
export async function loadNorm(
  { weights, config }: LoadContext,
  slices: WeightSlice[],
  source: View,
  target = source,
): Promise<Stage> {
  const stored = await weights.vector(slices, config.normOffset);
  const gain = stored.width === source.width ? stored.repeatHeads(source.heads) : stored.splitHeads(source.heads);
  return (program, { rows }) => program.rmsNorm(rows, source, gain, config.normEpsilon, target);
}
