import type { ModelConfig } from "../model/config.ts";
import type { StoredTensor } from "./tensor.ts";

export interface Checkpoint {
  /** A GGUF file or a Hugging Face folder. */
  path: string;
  format: "gguf" | "safetensors";
  config: ModelConfig;
  /** By Hugging Face name. Every weight that the config calls for is here, in the right shape. */
  tensors: Map<string, StoredTensor>;
}
