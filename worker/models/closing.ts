// A branch ends in a projection whose inputs are spread over the ranks. Usually each rank multiplies its own, and the
// results are summed. A deterministic rank gathers all the inputs instead, and computes some of the outputs whole.
import { alignedPart, type Range } from "../../common/model/shard-plan.ts";
import { type LinearSlices, scaled } from "../../common/model/slices.ts";
import { View } from "../../kernels/view.ts";
import { inOrder, type LoadContext, type Stage } from "./context.ts";
import { loadProjections } from "./linear.ts";

/** For each rank, its columns of an MLP's inner layer. */
export const innerColumns = ({ shards }: LoadContext, size: number): Range[] =>
  shards.map(({ rank }) => alignedPart(size, shards.length, rank));

/** What the projection reads, given this rank's columns of it. Each head of `own` is the input of a different expert. */
export function closingInput(
  { shard, workspace }: LoadContext,
  own: View,
  byRank: Range[],
): { input: View; gather?: Stage } {
  if (!shard.deterministic || shard.rankCount === 1) return { input: own };
  const width = byRank.reduce((sum, { count }) => sum + count, 0);
  const input = workspace.heads("closing input", own.heads, width).heads;
  const target = input.columns(byRank[shard.rank].start, own.width);
  const headsAsRows = new View(input.buffer, input.offset, width, width);
  const gather: Stage = (program, { rows }) => {
    program.copy(rows, own, target);
    program.allGather(rows * own.heads, byRank, headsAsRows);
  };
  return { input, gather };
}

export async function loadClosing(
  context: LoadContext,
  own: View,
  byRank: Range[],
  slices: LinearSlices,
  output: View,
): Promise<Stage> {
  const { input, gather } = closingInput(context, own, byRank);
  return inOrder(gather, await loadProjections(context, [input, slices, output]));
}

/** `mixed` holds the outputs of this rank's query heads, end to end. */
export function loadAttentionOutput(
  context: LoadContext,
  mixed: View,
  slices: LinearSlices,
  output: View,
): Promise<Stage> {
  const valueSize = mixed.width / context.shard.queryHeads.count;
  const byRank = context.shards.map(({ queryHeads }) => scaled(queryHeads, valueSize));
  return loadClosing(context, mixed, byRank, slices, output);
}
