import { SCORER, scorerWidths } from "../../../common/model/architectures/config.ts";
import { scoreDelay } from "../../../common/model/architectures/state.ts";
import type { EvictingWeights } from "../../../common/model/architectures/weights.ts";
import type { LinearSlices } from "../../../common/model/slices.ts";
import type { Activation } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import { inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadProjections, type Projection } from "../linear.ts";
import { lookBack } from "./look-back.ts";

async function loadLayer(
  context: LoadContext,
  byHead: LinearSlices[],
  input: View,
  activation: Activation,
  output: View,
): Promise<Stage> {
  const projections = byHead.map((slices, head): Projection => [input.head(head), slices, output.head(head)]);
  return inOrder(await loadProjections(context, ...projections), (program, { rows }) =>
    program.activate(rows, activation, output),
  );
}

/** What the first convolution gives over the zeros that come before a sequence. */
async function outputOverZeros({ device, weights }: LoadContext, byHead: LinearSlices[]): Promise<View> {
  const output = await weights.vector(byHead.flatMap(({ bias }) => bias ?? []));
  device.program.activate(1, "silu", output);
  await device.run();
  return output.splitHeads(byHead.length);
}

/**
 * Scores tokens from their `features`. The convolutions look only backwards, so a row yields the score of an earlier token.
 * It is held back further, until the row for which that token is the oldest in the window.
 */
export async function loadScorer(
  context: LoadContext,
  { slices, headSize, window }: EvictingWeights,
  features: View,
): Promise<{ score: Stage; scores: View }> {
  const { convolutions, score } = slices.scorer;
  const channelsOf = (width: number) => context.workspace.heads("scorer channels", features.heads, width).heads;
  const stages: Stage[] = [];
  let channels = features;
  for (const [depth, byHead] of convolutions.entries()) {
    // No score depends on the third convolution's padding.
    const padding = depth === 1 ? await outputOverZeros(context, convolutions[0]) : undefined;
    const { gather, gathered } = lookBack(context, channels, { ...SCORER, padding });
    channels = channelsOf(scorerWidths(headSize)[depth + 1]);
    stages.push(gather, await loadLayer(context, byHead, gathered, "silu", channels));
  }
  const fresh = context.workspace.heads("scores", features.heads, 1).heads;
  stages.push(await loadLayer(context, score, channels, "sigmoid", fresh));
  const delayed = lookBack(context, fresh, { taps: 2, dilation: scoreDelay(window) });
  return { score: inOrder(...stages, delayed.gather), scores: delayed.gathered.columns(0, 1) };
}
