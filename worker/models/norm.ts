import type { WeightSlice } from "../../common/model/slices.ts";
import type { NormSlices } from "../../common/model/weights.ts";
import type { Program } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";

/** RMSNorm of each head. The slices, end to end, hold either one head's gains or every head's. */
export async function loadNorm(
  { weights, config }: LoadContext,
  slices: WeightSlice[],
  source: View,
  target = source,
  epsilon = config.normEpsilon,
): Promise<Stage> {
  const stored = await weights.vector(slices, config.normOffset);
  const gain = stored.width === source.width ? stored.repeatHeads(source.heads) : stored.splitHeads(source.heads);
  return (program, { rows }) => program.rmsNorm(rows, source, gain, epsilon, target);
}

export type StreamNorm = (program: Program, rows: number, source: View, target: View) => void;

/** A norm over the whole width of the residual stream. */
export async function loadStreamNorm({ weights, config }: LoadContext, slices: NormSlices): Promise<StreamNorm> {
  const gain = await weights.vector([slices.gain], config.normOffset);
  if (!slices.bias)
    return (program, rows, source, target) => program.rmsNorm(rows, source, gain, config.normEpsilon, target);
  const bias = await weights.vector([slices.bias]);
  return (program, rows, source, target) => program.layerNorm(rows, source, gain, bias, config.normEpsilon, target);
}
