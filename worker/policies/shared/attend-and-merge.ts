import type { Attention, PageDirectory } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { Workbench } from "./workbench.ts";

/** Records that further entries join the softmax which the attention's output, with `logSumExp`, holds so far. */
export function attendAndMerge(
  bench: Workbench,
  rows: number,
  directory: PageDirectory,
  attention: Attention,
  logSumExp: View,
): void {
  const { heads, width } = attention.output;
  const part = {
    output: bench.floats("further output", rows, heads * width).splitHeads(heads),
    logSumExp: bench.floats("further log-sum-exp", rows, heads).splitHeads(heads),
  };
  bench.program.attend(rows, directory, { ...attention, ...part });
  bench.program.merge(rows, part.output, part.logSumExp, attention.output, logSumExp);
}
