// Gated DeltaNet, as the hybrids of "Alleviating Forgetfulness of Linear Attention by Hybrid Sparse Attention and
// Contextualized Learnable Token Eviction" use it.
import type { DeltaNetWeights } from "../../../common/model/architectures/weights.ts";
import type { WeightSlice } from "../../../common/model/slices.ts";
import type { View } from "../../../kernels/view.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type Branch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadProjections, type Projection } from "../linear.ts";
import { loadNorm } from "../norm.ts";
import { scaleToLength } from "./head-length.ts";
import { lookBack } from "./look-back.ts";

const LENGTH_EPSILON = 1e-6;

/** In place: each channel is convolved over the tokens with its own filter, and passes through SiLU. */
async function loadConvolution(context: LoadContext, slice: WeightSlice, channels: View): Promise<Stage> {
  const taps = slice.rows.count;
  const filter = context.device.constant(await context.weights.values(slice));
  const { gather, gathered } = lookBack(context, channels, { taps, dilation: 1 });
  const [oldest, ...others] = Array.from({ length: taps }, (_, tap) => gathered.splitHeads(taps).head(tap));
  return inOrder(gather, (program, { rows }) => {
    program.multiply(rows, filter, gathered);
    program.copy(rows, oldest, channels);
    for (const term of others) program.add(rows, term, channels);
    program.activate(rows, "silu", channels);
  });
}

async function loadRates({ device, weights }: LoadContext, slice: WeightSlice): Promise<View> {
  const rates = await weights.vector([slice]);
  const logarithms = new Float32Array(rates.width);
  device.read(rates, logarithms);
  device.write(rates, logarithms.map(Math.exp));
  return rates.splitHeads(rates.width);
}

export async function loadDeltaNet(
  context: LoadContext,
  { slices, headSize, valueSize, scale, normEpsilon }: DeltaNetWeights,
  { input, output }: Branch,
): Promise<Stage> {
  const { device, workspace, cache } = context;
  const heads = (name: string, width: number) => workspace.heads(name, context.shard.queryHeads.count, width);
  const convolved = [heads("queries", headSize), heads("keys", headSize), heads("values", valueSize)];
  const [queries, keys, values] = convolved.map((part) => part.heads);
  const [decays, strengths] = [heads("decays", 1), heads("strengths", 1)];
  const [gates, mixed] = [heads("output gates", valueSize), heads("mixed", valueSize)];
  const state = device.floats(cache.slots.count, queries.heads * headSize * valueSize).splitHeads(queries.heads);

  const project = await loadProjections(
    context,
    ...slices.convolved.map(({ projection }, part): Projection => [input, projection, convolved[part].flat]),
    [input, slices.decay, decays.flat],
    [input, slices.strength, strengths.flat],
    [input, slices.gate, gates.flat],
  );
  const convolutions: Stage[] = [];
  for (const [part, { filter }] of slices.convolved.entries()) {
    convolutions.push(await loadConvolution(context, filter, convolved[part].flat));
  }
  const rates = await loadRates(context, slices.logRates);
  const inputs = { queries, keys, values, decays: decays.heads, strengths: strengths.heads, rates };

  return inOrder(
    project,
    ...convolutions,
    scaleToLength(context, queries, scale, LENGTH_EPSILON),
    scaleToLength(context, keys, 1, LENGTH_EPSILON),
    (program, { rows, stateRuns }) => program.deltaRule(rows, stateRuns, inputs, state, mixed.heads),
    await loadNorm(context, [slices.norm], mixed.heads, mixed.heads, normEpsilon),
    (program, { rows }) => program.gate(rows, "silu", gates.flat, mixed.flat),
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
