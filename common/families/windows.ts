import type { Settings } from "../checkpoint/settings.ts";
import { type Decoder, LONGEST_CONTEXT } from "./decoder.ts";

const SLIDING = "sliding_attention";
const FULL = "full_attention";

/** transformers' default in every family that has a window. */
export const DEFAULT_WINDOW = 4096;

/** Null and zero mean no window, and one that spans the context never hides a token. */
export function windowOf(
  settings: Settings,
  key: string,
  { contextLength }: Decoder,
  fallback = 0,
): number | undefined {
  const window = settings.isNull(key) ? 0 : settings.integer(key, 0, LONGEST_CONTEXT, fallback);
  return window > 0 && window < contextLength ? window : undefined;
}

/** Whether a layer slides: as `layer_types` says, or else by the family's rule. */
export function slidingLayers(
  settings: Settings,
  { layerCount }: Decoder,
  rule: (layer: number) => boolean,
): (layer: number) => boolean {
  if (!settings.has("layer_types")) return rule;
  const types = settings.checked<string[]>(
    "layer_types",
    `a list of ${layerCount}, each ${FULL} or ${SLIDING}`,
    (value) =>
      Array.isArray(value) && value.length === layerCount && value.every((type) => type === FULL || type === SLIDING),
  );
  return (layer) => types[layer] === SLIDING;
}
