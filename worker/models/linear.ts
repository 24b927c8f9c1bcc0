import type { LinearSlices } from "../../common/model/slices.ts";
import type { Product } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";

export type Projection = [input: View, slices: LinearSlices, output: View];

/** Projections that do not depend on each other, run as a single operation. */
export async function loadProjections({ weights }: LoadContext, ...projections: Projection[]): Promise<Stage> {
  const products: Product[] = [];
  const biases: { bias: View; output: View }[] = [];
  for (const [input, { weight, bias }, output] of projections) {
    products.push({ input, matrix: await weights.matrix(weight), output });
    if (bias) biases.push({ bias: await weights.vector([bias]), output });
  }
  return (program, { rows }) => {
    program.matmul(rows, products);
    for (const { bias, output } of biases) program.add(rows, bias, output);
  };
}
