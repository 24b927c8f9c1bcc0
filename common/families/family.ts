import type { Settings } from "../checkpoint/settings.ts";
import type { ModelConfig } from "../model/config.ts";

/** What a family may ask of a GGUF file. Tensors go by their GGUF names. */
export interface GgufModel {
  /** The metadata under the architecture's name: `block_count`, not `llama.block_count`. */
  settings: Settings;
  shapeOf(name: string): number[] | undefined;
  /** Reads a small F32 tensor that belongs to the config, and removes it from the weights. */
  takeVector(name: string, length: number): number[] | undefined;
}

export interface GgufFamily {
  architecture: string;
  /** GGUF module names to Hugging Face ones, with N for the layer. */
  modules: ReadonlyMap<string, string>;
  read(model: GgufModel): ModelConfig;
}

/** How one architecture's files describe it. */
export interface Family {
  /** `model_type` in config.json. */
  modelType: string;
  fromConfig(settings: Settings): ModelConfig;
  gguf?: GgufFamily;
}
