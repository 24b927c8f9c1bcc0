import type { LinearSlices } from "../../common/model/slices.ts";
import type { Product } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";

export type Projection = [input: View, slices: LinearSlices, output: View];

export interface LoadedProjection extends Product {
  bias?: View;
}

export async function loadProjection(
  { weights }: LoadContext,
  [input, { weight, bias }, output]: Projection,
): Promise<LoadedProjection> {
  return { input, matrix: await weights.matrix(weight), output, bias: bias && (await weights.vector([bias])) };
}

/** Projections that do not depend on each other, run as a single operation. */
export function project(projections: readonly LoadedProjection[]): Stage {
  return (program, { rows }) => {
    program.matmul(rows, projections);
    for (const { bias, output } of projections) if (bias) program.add(rows, bias, output);
  };
}

export async function loadProjections(context: LoadContext, ...projections: Projection[]): Promise<Stage> {
  const loaded: LoadedProjection[] = [];
  for (const projection of projections) loaded.push(await loadProjection(context, projection));
  return project(loaded);
}
