// Native MEA, from "Explicit Multi-head Attention for Inter-head Interaction in Large Language Models". Its mixes of heads
// are linear and RoPE treats all heads alike, so they fold into the projections, which leaves GQA and a norm.
import type { ComposedSlices, GroupedSlices } from "../../../common/model/attention-weights.ts";
import { indicesOf, type Range } from "../../../common/model/shard-plan.ts";
import type { LinearSlices, WeightSlice } from "../../../common/model/slices.ts";
import type { View } from "../../../kernels/view.ts";
import type { LoadContext, Stage } from "../context.ts";
import { type LoadedProjection, loadProjection, project } from "../linear.ts";

/** `stored` holds every head's values end to end, and `mix` is [stored heads, mixed heads]. */
function mixHeads(stored: Float32Array, mix: Float32Array, heads: number, own: Range): Float32Array {
  const size = stored.length / heads;
  const mixed = new Float64Array(own.count * size);
  for (const [place, head] of indicesOf(own).entries()) {
    for (let source = 0; source < heads; source++) {
      const weight = mix[source * heads + head];
      for (let at = 0; at < size; at++) mixed[place * size + at] += weight * stored[source * size + at];
    }
  }
  return Float32Array.from(mixed);
}

async function loadFolded(
  { weights, device, config, shard }: LoadContext,
  input: View,
  { weight, bias }: LinearSlices,
  mixSlice: WeightSlice,
  output: View,
): Promise<LoadedProjection> {
  const mix = await weights.floats(mixSlice);
  const folded = async (slice: WeightSlice) =>
    mixHeads(await weights.floats(slice), mix, config.cacheHeads, shard.cacheHeads);
  const values = await folded(weight);
  const valueAt = (row: number, column: number) => values[row * input.width + column];
  const matrix = weights.computed(output.width, input.width, valueAt, weights.typeDerivedFrom(weight));
  return { input, matrix, output, bias: bias && device.constant(await folded(bias)) };
}

/** Projects the input to this rank's queries, and its mixed keys and values. */
export async function loadComposedProjections(
  context: LoadContext,
  slices: GroupedSlices,
  { keyMix, valueMix }: ComposedSlices,
  input: View,
  [queries, keys, values]: View[],
): Promise<Stage> {
  return project([
    await loadProjection(context, [input, slices.query, queries]),
    await loadFolded(context, input, slices.key, keyMix, keys),
    await loadFolded(context, input, slices.value, valueMix, values),
  ]);
}
