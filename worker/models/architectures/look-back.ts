import type { View } from "../../../kernels/view.ts";
import type { LoadContext, Stage } from "../context.ts";

export interface Taps {
  taps: number;
  dilation: number;
  /** What stands before a sequence's first token. Zeros by default. */
  padding?: View;
}

/** Sets each head of a row beside its earlier rows, oldest first. Those of earlier steps are the sequence's state. */
export function lookBack(
  { device, workspace, cache }: LoadContext,
  source: View,
  { taps, dilation, padding = workspace.zeros(source.width).repeatHeads(source.heads) }: Taps,
): { gather: Stage; gathered: View } {
  const { heads, width } = source;
  const history = device.floats(cache.slots.count, heads * (taps - 1) * dilation * width).splitHeads(heads);
  const gathered = workspace.heads("taps", heads, taps * width).heads;
  return {
    gather: (program, { rows, stateRuns }) =>
      program.lookBack(rows, stateRuns, source, { taps, dilation, padding }, history, gathered),
    gathered,
  };
}
