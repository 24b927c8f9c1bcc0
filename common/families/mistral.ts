import { decoderFromConfig, withLayers } from "./decoder.ts";
import type { Family } from "./family.ts";
import { groupedFromConfig } from "./grouped.ts";
import { DEFAULT_WINDOW, slidingLayers, windowOf } from "./windows.ts";

/** Llama with a sliding window. Its GGUF files have the `llama` architecture. */
export const mistral: Family = {
  modelType: "mistral",

  fromConfig(settings) {
    const decoder = decoderFromConfig("mistral", settings, { contextLength: 131_072, cacheHeads: 8 });
    const attention = groupedFromConfig(settings, decoder);
    const window = windowOf(settings, "sliding_window", decoder, DEFAULT_WINDOW);
    const slides = slidingLayers(settings, decoder, () => true);
    return withLayers(decoder, (layer) => (slides(layer) ? { ...attention, window } : attention));
  },
};
