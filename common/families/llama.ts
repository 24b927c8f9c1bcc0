import { quoted } from "../checkpoint/settings.ts";
import { DECODER_MODULES, decoderFromGguf, sizesFromConfig } from "./decoder.ts";
import type { Family } from "./family.ts";
import { frequenciesFromConfig, frequenciesFromGguf } from "./rope.ts";

export const llama: Family = {
  modelType: "llama",
  ggufArchitecture: "llama",
  ggufModules: DECODER_MODULES,

  fromConfig(settings) {
    const activation = settings.text("hidden_act", "silu");
    if (activation !== "silu" && activation !== "swish") {
      throw settings.error(`hidden_act ${quoted(activation)} is not supported: a llama model uses silu`);
    }
    const sizes = sizesFromConfig(settings, { contextLength: 2048 });
    const attentionBias = settings.flag("attention_bias", false);
    return {
      family: "llama",
      ...sizes,
      normEpsilon: settings.positive("rms_norm_eps", 1e-6),
      rope: { frequencies: frequenciesFromConfig(settings, sizes.headSize), pairing: "halves" },
      tiedEmbeddings: settings.flag("tie_word_embeddings", false),
      attentionBias,
      attentionOutputBias: attentionBias,
      mlpBias: settings.flag("mlp_bias", false),
    };
  },

  fromGguf(model) {
    if (model.settings.get("expert_count")) {
      throw model.settings.error("unsupported architecture: llama with a mixture of experts, as in Mixtral");
    }
    const decoder = decoderFromGguf(model);
    // Conversion to GGUF reorders the query and key rows so that each rotated pair is adjacent.
    const rope = { frequencies: frequenciesFromGguf(model, decoder.headSize), pairing: "interleaved" } as const;
    return { family: "llama", ...decoder, rope };
  },
};
