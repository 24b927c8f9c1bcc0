import { DECODER_MODULES, decoderFromConfig, decoderFromGguf, withLayers } from "./decoder.ts";
import type { Family } from "./family.ts";
import { groupedFromConfig, groupedFromGguf } from "./grouped.ts";
import { windowOf } from "./windows.ts";

export const llama: Family = {
  modelType: "llama",

  fromConfig(settings) {
    const decoder = decoderFromConfig("llama", settings, { contextLength: 2048 });
    const attention = groupedFromConfig(settings, decoder);
    return withLayers(decoder, () => attention);
  },

  gguf: {
    architecture: "llama",
    modules: DECODER_MODULES,
    read(model) {
      if (model.settings.get("expert_count")) {
        throw model.settings.error("unsupported architecture: llama with a mixture of experts, as in Mixtral");
      }
      const decoder = decoderFromGguf("llama", model);
      // Conversion to GGUF reorders the query and key rows so that each rotated pair is adjacent.
      const attention = groupedFromGguf(model, decoder, "interleaved");
      // Mistral's files use this architecture too.
      const window = windowOf(model.settings, "attention.sliding_window", decoder);
      return withLayers(decoder, () => ({ ...attention, window }));
    },
  },
};
