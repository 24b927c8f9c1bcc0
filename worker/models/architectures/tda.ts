// "Threshold Differential Attention for Sink-Free, Ultra-Sparse, and Non-Dispersive Language Modeling"
import { UserError } from "../../../common/errors.ts";
import type { ThresholdedWeights } from "../../../common/model/architectures/weights.ts";
import { loadQueryKeyValue } from "../attention/keys-and-values.ts";
import { storeParts } from "../attention/store.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadNorm } from "../norm.ts";
import { scaleToLength } from "./head-length.ts";
import type { Tally } from "./tally.ts";

const EPSILON_PER_CHANNEL = 1e-12;

async function loadInhibition({ weights, device }: LoadContext, { slices }: ThresholdedWeights): Promise<number> {
  if (!slices.inhibition) return 0;
  const value = new Float32Array(1);
  device.read(await weights.vector([slices.inhibition]), value);
  // The kernel would refuse it at every step.
  if (Number.isNaN(value[0])) throw new UserError(`${slices.inhibition.name} is not a number`);
  return value[0];
}

/** An entry is each view's key, at unit length, and then the value. */
export async function loadThresholdedAttention(
  context: LoadContext,
  attention: ThresholdedWeights,
  { input, output, cache, rotary }: AttentionBranch,
  tally: Tally,
): Promise<Stage> {
  const { workspace, shard } = context;
  const { slices, headSize, views, power, beta, kappa } = attention;
  const queries = workspace.heads("queries", shard.queryHeads.count, views * headSize);
  const keys = workspace.heads("keys", shard.cacheHeads.count, views * headSize);
  const values = workspace.heads("values", shard.cacheHeads.count, headSize);
  const mixed = workspace.heads("mixed", shard.queryHeads.count, headSize);
  const byView = [queries, keys].map(({ flat }) => flat.splitHeads(flat.width / headSize));
  const operation = {
    cache: cache.planes[0],
    queries: queries.heads,
    output: mixed.heads,
    skipped: tally.counter("skippedValueRows"),
    inhibition: await loadInhibition(context, attention),
    ...{ views, power, beta, kappa },
  };
  const attend: Stage = (program, batch) => {
    const { rows, runs, directory, positions } = batch;
    context.cache.pager?.need(directory.wants(0, runs.length, cache.planes));
    program.attendThresholded(rows, directory.groups[cache.group], { ...operation, positions: positions[cache.group] });
    for (const count of ["entriesRead", "valueRows"] as const) tally.add(count, batch, (position) => position + 1);
  };

  return inOrder(
    await loadQueryKeyValue(context, slices, input, [queries.flat, keys.flat, values.flat]),
    rotary.rotate(...byView),
    ...byView.map((heads) => scaleToLength(context, heads, 1, EPSILON_PER_CHANNEL * headSize)),
    storeParts(context, cache, keys.heads, values.heads).store,
    attend,
    await loadNorm(context, [slices.norm], mixed.heads, mixed.heads, attention.normEpsilon),
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
