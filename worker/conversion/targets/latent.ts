// GLA and MLA.
import { centreValues, compress, type Latent } from "../compression.ts";
import { Dense, inGroups } from "../dense.ts";
import { cacheHeadOf, type Heads } from "../heads.ts";
import type { Moments } from "../moments.ts";
import { chooseRotaryKeys, type PartedKeys, type RotaryChoice, wholeRotaryKeys } from "../rotary-keys.ts";
import { type ConvertedLayer, linearTensors, outputTensors, projectionTensors } from "./layer.ts";

function latentLayer(heads: Heads, parted: PartedKeys, latents: Omit<Latent, "variances">[]): ConvertedLayer {
  const { scale, rope, outputBias, bias, headSize } = heads.attention;
  const upsOfSource = latents.flatMap(({ keyUps, valueUps }) => keyUps.map((keyUp, head) => [keyUp, valueUps[head]]));
  const upsOfQuery = heads.queries.map((_, head) => upsOfSource[cacheHeadOf(heads, head)]);
  const ups = inGroups(upsOfQuery, latents.length).flatMap((group, index) => {
    const blocks = group.flat();
    return linearTensors(`W_ukv_${index + 1}`, blocks, bias ? blocks.map(({ rows }) => new Dense(rows, 1)) : undefined);
  });
  const queries = parted.unrotatedQueries.flatMap((unrotated, head) => [unrotated, parted.rotaryQueries[head]]);
  return {
    attention: {
      kind: "latent",
      scale,
      rope: { ...rope, frequencies: parted.frequencies },
      outputBias,
      latentSize: latents[0].down.rows,
      unrotatedSize: parted.unrotatedKeys[0].rows,
      valueSize: headSize,
      privateRotaryKeys: parted.rotaryKeys.length > 1,
      latentNorm: false,
      downBias: bias,
      upBias: bias,
      layout: "gla",
    },
    tensors: [
      ...projectionTensors("q_proj", queries, bias),
      ...projectionTensors("W_dKV", [...latents.map(({ down }) => down), ...parted.rotaryKeys], bias),
      ...ups,
      ...outputTensors(heads),
    ],
  };
}

/** Each latent is its source heads' values, and its rotary key is their keys. */
export function losslessLatent(heads: Heads, cacheHeads: number): ConvertedLayer {
  const latents = inGroups(heads.values, cacheHeads).map((values) => {
    const down = Dense.stack(values);
    const keyUps = values.map(() => new Dense(0, down.rows));
    return { down, keyUps, valueUps: Dense.identity(down.rows).split(values.length) };
  });
  return latentLayer(heads, wholeRotaryKeys(heads, cacheHeads), latents);
}

export async function compressedLatent(
  original: Heads,
  moments: Moments,
  rotary: RotaryChoice,
  latents: { count: number; size: number },
): Promise<ConvertedLayer> {
  const heads = await centreValues(original, moments);
  const parted = await chooseRotaryKeys(heads, moments, rotary);
  return latentLayer(heads, parted, await compress(heads, parted, moments, latents));
}
