// MEA: a few virtual heads, of which every key or value head is a mix.
import { alignKeys, alignValues } from "../alignment.ts";
import type { Arithmetic } from "../arithmetic.ts";
import { spectrumOf } from "../decompositions.ts";
import { Dense } from "../dense.ts";
import type { Heads } from "../heads.ts";
import type { Moments } from "../moments.ts";
import { type ConvertedLayer, linearTensors, outputTensors, projectionTensors } from "./layer.ts";

export interface VirtualHeadCounts {
  keys: number;
  values: number;
}

/** A layer that stays as it was, but for the order of its RoPE pairs. */
export function groupedLayer(heads: Heads): ConvertedLayer {
  const { attention } = heads;
  return {
    attention,
    tensors: [
      ...projectionTensors("q_proj", heads.queries, attention.bias),
      ...projectionTensors("k_proj", heads.keys, attention.bias),
      ...projectionTensors("v_proj", heads.values, attention.bias),
      ...outputTensors(heads),
    ],
  };
}

/** A mix is [virtual heads, cache heads], with orthonormal rows. */
function virtualLayer(heads: Heads, keyMix: Dense, valueMix: Dense): ConvertedLayer {
  const { headNorms: _, ...common } = heads.attention;
  const mixed = (mix: Dense, real: Dense[]) => mix.split(mix.rows).map(({ values }) => Dense.sum(real, [...values]));
  const { tensors } = groupedLayer({
    ...heads,
    keys: mixed(keyMix, heads.keys),
    values: mixed(valueMix, heads.values),
  });
  return {
    attention: { ...common, kind: "virtual", keyHeads: keyMix.rows, valueHeads: valueMix.rows },
    tensors: [...tensors, ...linearTensors("k_mix", [keyMix]), ...linearTensors("v_mix", [valueMix])],
  };
}

const strongestMix = (gram: Dense, count: number) => spectrumOf(gram).vectors.rowRange(0, count);

export function losslessVirtual(heads: Heads): ConvertedLayer {
  const unmixed = Dense.identity(heads.keys.length);
  return virtualLayer(heads, unmixed, unmixed);
}

/** The truncated SVD of the heads' flattened weights, as in the paper. */
export async function virtualByWeights(
  heads: Heads,
  arithmetic: Arithmetic,
  counts: VirtualHeadCounts,
): Promise<ConvertedLayer> {
  const mixOf = async (real: Dense[], count: number) => {
    const stacked = Dense.stack(real);
    return strongestMix(gramOfHeads(await arithmetic.dots(stacked, stacked), real.length), count);
  };
  return virtualLayer(heads, await mixOf(heads.keys, counts.keys), await mixOf(heads.values, counts.values));
}

/** The same for what the heads put out on the calibration text, once they are aligned. */
export async function virtualByActivations(
  original: Heads,
  moments: Moments,
  counts: VirtualHeadCounts,
): Promise<ConvertedLayer> {
  const heads = await alignValues(await alignKeys(original, moments, 1), moments);
  const mixOf = async (real: Dense[], count: number) =>
    strongestMix(gramOfHeads(await moments.ofAll(real), real.length), count);
  return virtualLayer(heads, await mixOf(heads.keys, counts.keys), await mixOf(heads.values, counts.values));
}

/** From the products of all channels, those of whole heads. */
function gramOfHeads(products: Dense, count: number): Dense {
  const size = products.rows / count;
  return Dense.of(count, count, (first, second) => {
    let sum = 0;
    for (let channel = 0; channel < size; channel++)
      sum += products.at(first * size + channel, second * size + channel);
    return sum;
  });
}
