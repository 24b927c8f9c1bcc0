import type { Heads } from "../heads.ts";
import type { Moments } from "../moments.ts";
import type { Compression, Recipe } from "../recipe.ts";
import { compressedLatent, losslessLatent } from "./latent.ts";
import type { ConvertedLayer } from "./layer.ts";
import { compressedTied, losslessTied } from "./tied.ts";
import { losslessVirtual, virtualByActivations, virtualByWeights } from "./virtual.ts";

export function losslessLayer(heads: Heads, { kind, cacheHeads }: Recipe): ConvertedLayer {
  if (kind === "latent") return losslessLatent(heads, cacheHeads);
  return kind === "tied" ? losslessTied(heads) : losslessVirtual(heads);
}

/** `reach` is the length of the sequences that `moments` come from. */
export function compressedLayer(
  heads: Heads,
  recipe: Recipe & Compression,
  moments: Moments,
  reach: number,
): Promise<ConvertedLayer> {
  if (recipe.kind === "virtual") {
    return recipe.mixing === "weights"
      ? virtualByWeights(heads, moments.arithmetic, recipe.heads)
      : virtualByActivations(heads, moments, recipe.heads);
  }
  const rotary = { ...recipe.rotary, reach };
  if (recipe.kind === "tied") return compressedTied(heads, moments, rotary);
  return compressedLatent(heads, moments, rotary, { count: recipe.cacheHeads, size: recipe.latentSize });
}
