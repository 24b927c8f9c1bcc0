import type { VirtualSlices } from "../../../common/model/attention-weights.ts";
import { cachesVirtualHeads } from "../../../common/model/cache-layout.ts";
import type { VirtualAttention } from "../../../common/model/config.ts";
import { indicesOf } from "../../../common/model/shard-plan.ts";
import type { WeightSlice } from "../../../common/model/slices.ts";
import type { Matrix } from "../../../kernels/device.ts";
import type { Product } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadProjections } from "../linear.ts";
import { attendCache } from "./attend.ts";
import { storeParts } from "./store.ts";
import { attendInCheaperForm } from "./two-forms.ts";

type Virtual = VirtualAttention & { slices: VirtualSlices };

interface Heads {
  queries: View;
  /** The virtual heads, end to end. */
  keys: View;
  values: View;
  mixed: View;
}

/** For each of the rank's real heads, the matrix that mixes it from the virtual ones, and that matrix transposed. */
async function loadMixes(
  { weights, shard }: LoadContext,
  slice: WeightSlice,
  headSize: number,
): Promise<[Matrix, Matrix][]> {
  const [virtualHeads, realHeads] = slice.shape;
  const mix = await weights.values(slice);
  const width = virtualHeads * headSize;
  return indicesOf(shard.cacheHeads).map((head) => {
    const weight = (channel: number, column: number) =>
      column % headSize === channel ? mix[Math.floor(column / headSize) * realHeads + head] : 0;
    return [
      weights.computed(headSize, width, weight),
      weights.computed(width, headSize, (column, channel) => weight(channel, column)),
    ];
  });
}

async function loadMixing(
  context: LoadContext,
  attention: Virtual,
  { cache }: AttentionBranch,
  { queries, keys, values, mixed }: Heads,
): Promise<Stage> {
  const { workspace, shard } = context;
  const { slices, headSize, scale } = attention;
  const realHeads = shard.cacheHeads.count;
  const keyMixes = await loadMixes(context, slices.keyMix, headSize);
  const valueMixes = await loadMixes(context, slices.valueMix, headSize);
  const real = workspace.pagedFloats("rebuilt", realHeads, 2 * headSize);
  const realKeys = real.view.columns(0, headSize);
  const realValues = real.view.columns(headSize, headSize);
  const rebuild = (virtualKeys: View, virtualValues: View): Product[] => [
    ...keyMixes.map(([matrix], head) => ({ input: virtualKeys, matrix, output: realKeys.head(head) })),
    ...valueMixes.map(([matrix], head) => ({ input: virtualValues, matrix, output: realValues.head(head) })),
  ];

  if (!cachesVirtualHeads(attention, shard)) {
    const products = rebuild(keys, values);
    const { store, first, second } = storeParts(context, cache, realKeys, realValues);
    return inOrder(
      (program, { rows }) => program.matmul(rows, products),
      store,
      attendCache(context, cache, { keys: [{ ...first, queries }], values: second, scale, output: mixed }),
    );
  }

  const { store, first, second } = storeParts(context, cache, keys, values);
  const wideQueries = workspace.heads("absorbed queries", queries.heads, keys.width).heads;
  const wideOutputs = workspace.heads("mixed latents", queries.heads, values.width).heads;
  const perQueryHead = (input: View, matrices: Matrix[], output: View): Product[] =>
    Array.from({ length: queries.heads }, (_, head) => ({
      input: input.head(head),
      matrix: matrices[Math.floor((head * realHeads) / queries.heads)],
      output: output.head(head),
    }));
  const entries = workspace.floats("entries", keys.width + values.width);
  const realCache = { pool: real.pool, first: 0, count: realHeads };
  const absorbed = {
    absorb: perQueryHead(
      queries,
      keyMixes.map(([, transposed]) => transposed),
      wideQueries,
    ),
    attention: { keys: [{ ...first, queries: wideQueries }], values: second, scale, output: wideOutputs },
    restore: perQueryHead(
      wideOutputs,
      valueMixes.map(([matrix]) => matrix),
      mixed,
    ),
  };
  const expanded = {
    planes: [{ cache: first.cache, entries }],
    rebuild: rebuild(entries.columns(0, keys.width), entries.columns(keys.width, values.width)),
    attention: {
      keys: [{ cache: realCache, columns: { start: 0, count: headSize }, queries }],
      values: { cache: realCache, columns: { start: headSize, count: headSize } },
      scale,
      output: mixed,
    },
  };
  return inOrder(store, attendInCheaperForm(context, cache, absorbed, expanded));
}

/** MEA's virtual heads. RoPE is the same for every head, so it can come before the mixing. */
export async function loadVirtualAttention(
  context: LoadContext,
  attention: Virtual,
  branch: AttentionBranch,
): Promise<Stage> {
  const { workspace, shard } = context;
  const { slices, headSize } = attention;
  const { input, output, rotary } = branch;
  const queries = workspace.heads("queries", shard.queryHeads.count, headSize);
  const keys = workspace.heads("keys", attention.keyHeads, headSize);
  const values = workspace.floats("values", attention.valueHeads * headSize);
  const mixed = workspace.heads("mixed", shard.queryHeads.count, headSize);
  return inOrder(
    await loadProjections(
      context,
      [input, slices.query, queries.flat],
      [input, slices.key, keys.flat],
      [input, slices.value, values],
    ),
    rotary.rotate(queries.heads, keys.heads),
    await loadMixing(context, attention, branch, {
      queries: queries.heads,
      keys: keys.flat,
      values,
      mixed: mixed.heads,
    }),
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
