// GTA.
import type { Arithmetic } from "../arithmetic.ts";
import { centreValues, compress, type Latent } from "../compression.ts";
import { flooredRoots, spectrumOf } from "../decompositions.ts";
import { Dense, inGroups } from "../dense.ts";
import { cacheHeadOf, type Heads } from "../heads.ts";
import type { Moments } from "../moments.ts";
import { chooseRotaryKeys, type PartedKeys, type RotaryChoice, wholeRotaryKeys } from "../rotary-keys.ts";
import { type ConvertedLayer, outputTensors, projectionTensors } from "./layer.ts";

/** The values of `heads` are the tied states, whose first channels the unrotated queries meet. */
function tiedLayer(heads: Heads, parted: PartedKeys): ConvertedLayer {
  const { scale, rope, outputBias, bias, headSize } = heads.attention;
  const queries = parted.unrotatedQueries.flatMap((unrotated, head) => [unrotated, parted.rotaryQueries[head]]);
  return {
    attention: {
      kind: "tied",
      scale,
      rope: { ...rope, frequencies: parted.frequencies },
      outputBias,
      headSize,
      privateRotaryKeys: parted.rotaryKeys.length > 1,
      bias,
      rotaryBias: bias,
    },
    tensors: [
      ...projectionTensors("q_proj", queries, bias),
      ...projectionTensors("kv_proj", heads.values, bias),
      ...projectionTensors("W_rope_k", parted.rotaryKeys, bias),
      ...outputTensors(heads),
    ],
  };
}

/** The state is the value, and the whole key is rotary. */
export function losslessTied(heads: Heads): ConvertedLayer {
  return tiedLayer(heads, wholeRotaryKeys(heads, heads.keys.length));
}

/** Turns a latent so that what the queries read of it comes first. The results take keys and values to its channels. */
async function tie(arithmetic: Arithmetic, { down, variances, keyUps, valueUps }: Latent, queryMoment: Dense) {
  const spreads = flooredRoots(variances);
  const [fromKey, fromValue] = [keyUps[0], valueUps[0]].map((up) => up.transposed().scaleRows(spreads));
  const { vectors } = spectrumOf(await arithmetic.dots(await arithmetic.dots(fromKey, queryMoment), fromKey));
  return {
    state: await arithmetic.multiply(vectors, down.scaleRows(spreads.map((spread) => 1 / spread))),
    fromKey: await arithmetic.multiply(vectors, fromKey),
    fromValue: await arithmetic.multiply(vectors, fromValue),
  };
}

export async function compressedTied(original: Heads, moments: Moments, rotary: RotaryChoice): Promise<ConvertedLayer> {
  const { arithmetic } = moments;
  const count = original.keys.length;
  const size = original.attention.headSize;
  const heads = await centreValues(original, moments);
  const parted = await chooseRotaryKeys(heads, moments, rotary);
  if (rotary.size === size) {
    // No channel of the state is left for a key.
    return tiedLayer(heads, { ...parted, unrotatedQueries: heads.queries.map((query) => query.rowRange(0, 0)) });
  }

  const latents = await compress(heads, parted, moments, { count, size });
  const queryMoments = inGroups(await moments.ofEach(parted.unrotatedQueries), count);
  const tied = await Promise.all(latents.map((latent, head) => tie(arithmetic, latent, Dense.sum(queryMoments[head]))));
  const tiedOf = (queryHead: number) => tied[cacheHeadOf(heads, queryHead)];
  const unrotatedQueries = await Promise.all(
    parted.unrotatedQueries.map((query, head) =>
      arithmetic.multiply(tiedOf(head).fromKey.rowRange(0, size - rotary.size), query),
    ),
  );
  const outputs = await Promise.all(
    heads.outputs.map((output, head) => arithmetic.multiply(tiedOf(head).fromValue, output)),
  );
  return tiedLayer({ ...heads, values: tied.map(({ state }) => state), outputs }, { ...parted, unrotatedQueries });
}
