import type { View } from "../../../kernels/view.ts";
import type { LoadContext, Stage } from "../context.ts";

/** Scales each head to `length`. `epsilon` is added to its sum of squares. */
export function scaleToLength({ device }: LoadContext, heads: View, length: number, epsilon: number): Stage {
  const gain = device
    .constant(new Float32Array(heads.width).fill(length / Math.sqrt(heads.width)))
    .repeatHeads(heads.heads);
  return (program, { rows }) => program.rmsNorm(rows, heads, gain, epsilon / heads.width, heads);
}
