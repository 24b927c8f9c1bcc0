import type { GroupedAttention } from "../model/config.ts";
import { DECODER_MODULES, decoderFromConfig, decoderFromGguf, MOST_LAYERS, withLayers } from "./decoder.ts";
import type { Family } from "./family.ts";
import { groupedFromConfig, groupedFromGguf, HEAD_NORM_MODULES } from "./grouped.ts";
import { DEFAULT_WINDOW, slidingLayers, windowOf } from "./windows.ts";

function qwen(name: string, traits: Partial<GroupedAttention>, defaultHeadSize?: number): Family {
  return {
    modelType: name,

    fromConfig(settings) {
      const decoder = decoderFromConfig(name, settings, { contextLength: 32_768 });
      const attention = { ...groupedFromConfig(settings, decoder, defaultHeadSize), ...traits };
      if (!settings.flag("use_sliding_window", false)) return withLayers(decoder, () => attention);
      const window = windowOf(settings, "sliding_window", decoder, DEFAULT_WINDOW);
      const fullLayers = settings.integer("max_window_layers", 0, MOST_LAYERS, 28);
      const slides = slidingLayers(settings, decoder, (layer) => layer >= fullLayers);
      return withLayers(decoder, (layer) => (slides(layer) ? { ...attention, window } : attention));
    },

    gguf: {
      architecture: name,
      modules: new Map([...DECODER_MODULES, ...HEAD_NORM_MODULES]),
      read(model) {
        const decoder = decoderFromGguf(name, model);
        const attention = { ...groupedFromGguf(model, decoder, "halves"), ...traits };
        return withLayers(decoder, () => attention);
      },
    },
  };
}

export const qwen2 = qwen("qwen2", { bias: true, outputBias: false });
export const qwen3 = qwen("qwen3", { headNorms: true }, 128);
