import { type LatentAttention, rotarySize } from "../../../common/model/config.ts";
import type { LatentSlices } from "../../../common/model/latent-weights.ts";
import type { Product } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import { loadAttentionOutput } from "../closing.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "../context.ts";
import { loadProjections, type Projection } from "../linear.ts";
import { loadNorm } from "../norm.ts";
import { type Stored, storeParts } from "./store.ts";
import { attendInCheaperForm } from "./two-forms.ts";

type Latent = LatentAttention & { slices: LatentSlices };

/** Runs `others`, which read the same input, in one operation with the first step of the queries. */
async function loadQueries(
  context: LoadContext,
  { slices }: Latent,
  input: View,
  queries: View,
  others: Projection[],
): Promise<Stage> {
  if (!slices.queryLatent) return loadProjections(context, [input, slices.queries[0], queries], ...others);
  const parts = slices.queries.length;
  const latent = context.workspace.heads("query latent", parts, slices.queries[0].weight.columns.count);
  const queryParts = queries.splitHeads(parts);
  return inOrder(
    await loadProjections(context, [input, slices.queryLatent.down, latent.flat], ...others),
    await loadNorm(context, [slices.queryLatent.norm], latent.heads),
    await loadProjections(
      context,
      ...slices.queries.map((up, part): Projection => [latent.heads.head(part), up, queryParts.head(part)]),
    ),
  );
}

/** From the rotated queries to the heads' outputs, before the values' bias. */
async function loadForms(
  context: LoadContext,
  attention: Latent,
  { cache }: AttentionBranch,
  stored: Stored,
  queries: View,
  mixed: View,
): Promise<Stage> {
  const { workspace, weights } = context;
  const { latentSize, unrotatedSize, valueSize, scale } = attention;
  const { heads } = queries;
  const plainQueries = queries.columns(0, unrotatedSize);
  const rotaryQueries = queries.columns(unrotatedSize, rotarySize(attention));
  const absorbedQueries = workspace.heads("absorbed queries", heads, latentSize).heads;
  const mixedLatents = workspace.heads("mixed latents", heads, latentSize).heads;
  const copies = cache.planes.map(({ count, pool }, plane) =>
    workspace.pagedFloats(`plane ${plane}`, count, pool.width),
  );
  const rebuilt = workspace.pagedFloats("rebuilt", heads, unrotatedSize + valueSize);

  const absorb: Product[] = [];
  const restore: Product[] = [];
  const rebuild: Product[] = [];
  for (const [head, { key, value }] of attention.slices.up.entries()) {
    const latents = copies[0].view.head(Math.floor((head * copies[0].view.heads) / heads)).columns(0, latentSize);
    if (key) {
      const both = await weights.matrixAndTranspose(key);
      const [up, down] = attention.layout === "deepseek-split" ? both.toReversed() : both;
      absorb.push({ input: plainQueries.head(head), matrix: down, output: absorbedQueries.head(head) });
      rebuild.push({ input: latents, matrix: up, output: rebuilt.view.head(head).columns(0, unrotatedSize) });
    }
    const matrix = await weights.matrix(value.weight);
    restore.push({ input: mixedLatents.head(head), matrix, output: mixed.head(head) });
    rebuild.push({ input: latents, matrix, output: rebuilt.view.head(head).columns(unrotatedSize, valueSize) });
  }

  const rebuiltCache = { pool: rebuilt.pool, first: 0, count: heads };
  const rotaryCopy = { pool: copies[copies.length - 1].pool, first: 0, count: stored.second.cache.count };
  const skipped = unrotatedSize > 0 ? 0 : 1;
  return attendInCheaperForm(
    context,
    cache,
    {
      absorb,
      attention: {
        keys: [
          { ...stored.first, queries: absorbedQueries },
          { ...stored.second, queries: rotaryQueries },
        ].slice(skipped),
        values: stored.first,
        scale,
        output: mixedLatents,
      },
      restore,
    },
    {
      planes: cache.planes.map((plane, index) => ({ cache: plane, entries: copies[index].view })),
      rebuild,
      attention: {
        keys: [
          { cache: rebuiltCache, columns: { start: 0, count: unrotatedSize }, queries: plainQueries },
          { cache: rotaryCopy, columns: stored.second.columns, queries: rotaryQueries },
        ].slice(skipped),
        values: { cache: rebuiltCache, columns: { start: unrotatedSize, count: valueSize } },
        scale,
        output: mixed,
      },
    },
  );
}

/** MLA, GLA and GLA_q. A token keeps a normed latent per cache head, and a rotated key. */
export async function loadLatentAttention(
  context: LoadContext,
  attention: Latent,
  branch: AttentionBranch,
): Promise<Stage> {
  const { workspace, weights, shard } = context;
  const { slices, unrotatedSize } = attention;
  const { input, output, cache, rotary } = branch;
  const rotated = rotarySize(attention);
  const queries = workspace.heads("queries", shard.queryHeads.count, unrotatedSize + rotated);
  const latents = workspace.heads("values", shard.cacheHeads.count, attention.latentSize);
  const rotaryKeys = workspace.heads("keys", attention.privateRotaryKeys ? shard.cacheHeads.count : 1, rotated);
  const mixed = workspace.heads("mixed", shard.queryHeads.count, attention.valueSize);
  const stored = storeParts(context, cache, latents.heads, rotaryKeys.heads);
  // The weights of a softmax sum to 1, so the values' bias can wait until after it.
  const biases = slices.up.flatMap(({ value }) => value.bias ?? []);
  const valueBias = biases.length > 0 ? await weights.vector(biases) : undefined;

  return inOrder(
    await loadQueries(context, attention, input, queries.flat, [
      [input, slices.latent, latents.flat],
      [input, slices.rotaryKey, rotaryKeys.flat],
    ]),
    slices.latentNorms && (await loadNorm(context, slices.latentNorms, latents.heads)),
    rotary.rotate(queries.heads.columns(unrotatedSize, rotated), rotaryKeys.heads),
    stored.store,
    await loadForms(context, attention, branch, stored, queries.heads, mixed.heads),
    valueBias && ((program, { rows }) => program.add(rows, valueBias, mixed.flat)),
    await loadAttentionOutput(context, mixed.flat, slices.output, output),
  );
}
