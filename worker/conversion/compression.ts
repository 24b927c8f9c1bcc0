// Packs the unrotated keys and the values of some source heads into one latent: their principal components, measured
// by what an error in each does to the layer's output.
import { outputMetrics } from "./alignment.ts";
import { basisOfMetric, spectrumOf } from "./decompositions.ts";
import { Dense, inGroups } from "./dense.ts";
import { cacheHeadOf, type Heads } from "./heads.ts";
import type { Moments } from "./moments.ts";
import type { PartedKeys } from "./rotary-keys.ts";

/**
 * Errors in keys cost much less than a first-order estimate says. On the demo model this discount gave a lower
 * perplexity than 0.1 or 1, and than giving keys and values equal variance.
 */
const KEY_DISCOUNT = 0.02;

export interface Latent {
  /** With a bias column. */
  down: Dense;
  variances: number[];
  /** For each of its source heads, [key or value size, latent size]. */
  keyUps: Dense[];
  valueUps: Dense[];
}

/** The weights of attention sum to 1, so the mean value can join the output's bias and need no room in a latent. */
export async function centreValues(heads: Heads, moments: Moments): Promise<Heads> {
  const values = await Promise.all(heads.values.map((value) => moments.centre(value)));
  const shifts = await Promise.all(
    heads.outputs.map((output, head) => moments.arithmetic.multiply(values[cacheHeadOf(heads, head)].mean, output)),
  );
  return {
    ...heads,
    attention: { ...heads.attention, bias: true, outputBias: true },
    values: values.map(({ centred }) => centred),
    outputBias: Dense.sum([heads.outputBias, ...shifts]),
  };
}

const traceOfProduct = (first: Dense, second: Dense) =>
  first.values.reduce((sum, value, at) => sum + value * second.values[at], 0);

/**
 * For each source head, the costs of errors in its key and in its value. A key's error meets the queries, and the
 * logit's error then moves the output by the spread of the values.
 */
async function errorMetrics(heads: Heads, parted: PartedKeys, moments: Moments) {
  const count = heads.keys.length;
  const ofOutputs = inGroups(await outputMetrics(moments.arithmetic, heads), count);
  const ofQueries = inGroups(await moments.ofEach(parted.unrotatedQueries), count);
  return (await moments.ofEach(heads.values)).map((spread, head) => ({
    key: Dense.sum(
      ofQueries[head],
      ofOutputs[head].map((metric) => KEY_DISCOUNT * heads.attention.scale ** 2 * traceOfProduct(metric, spread)),
    ),
    value: Dense.sum(ofOutputs[head]),
  }));
}

/** `count` latents of `size`, each for a run of source heads. The values must be centred. */
export async function compress(
  heads: Heads,
  parted: PartedKeys,
  moments: Moments,
  { count, size }: { count: number; size: number },
): Promise<Latent[]> {
  const { arithmetic } = moments;
  const metrics = await errorMetrics(heads, parted, moments);
  const blocks = await Promise.all(
    metrics.map(async (metric, head) => [
      // An unrotated key's mean shifts a whole row of logits, which softmax ignores.
      { projection: (await moments.centre(parted.unrotatedKeys[head])).centred, ...basisOfMetric(metric.key) },
      { projection: heads.values[head], ...basisOfMetric(metric.value) },
    ]),
  );

  const latents: Latent[] = [];
  for (const group of inGroups(blocks, count).map((ofHeads) => ofHeads.flat())) {
    const weighed = await Promise.all(group.map(({ into, projection }) => arithmetic.multiply(into, projection)));
    const { values, vectors } = spectrumOf(await moments.ofAll(weighed));
    const kept = vectors.rowRange(0, size);
    const ups: Dense[] = [];
    let start = 0;
    for (const { back } of group) {
      ups.push(await arithmetic.multiply(kept.columnRange(start, back.rows), back));
      start += back.rows;
    }
    // Up-projections of unit length keep a latent at the scale of the keys and values, where float16 and training work.
    const lengths = values
      .slice(0, size)
      .map((_, row) => Math.hypot(...ups.flatMap((up) => [...up.rowRange(row, 1).values])));
    const unitUps = ups.map((up) => up.scaleRows(lengths.map((length) => 1 / length)).transposed());
    latents.push({
      down: await arithmetic.multiply(kept.scaleRows(lengths), Dense.stack(weighed)),
      variances: lengths.map((length, row) => values[row] * length ** 2),
      keyUps: unitUps.filter((_, block) => block % 2 === 0),
      valueUps: unitUps.filter((_, block) => block % 2 === 1),
    });
  }
  return latents;
}
