import type { Settings } from "../checkpoint/settings.ts";
import type { StoredTensor } from "../checkpoint/tensor.ts";
import type { ModelConfig } from "../model/config.ts";

export type ShapeOf = (name: string) => number[] | undefined;

export type NamedTensor = [name: string, tensor: StoredTensor];

/** The weights that a stored tensor stands for: itself under another name, its parts, or none if it is not needed. */
export type Unpack = (stored: NamedTensor, config: ModelConfig, settings: Settings) => NamedTensor[];

/** What a family may ask of a GGUF file. Tensors go by their GGUF names. */
export interface GgufModel {
  /** The metadata under the architecture's name: `block_count`, not `llama.block_count`. */
  settings: Settings;
  shapeOf: ShapeOf;
  /** Reads a small F32 tensor that belongs to the config, and removes it from the weights. */
  takeVector(name: string, length: number): number[] | undefined;
}

export interface GgufFamily {
  architecture: string;
  /** GGUF module names to Hugging Face ones, with N for the layer. */
  modules: ReadonlyMap<string, string>;
  read(model: GgufModel): ModelConfig;
  /** Sees the names that `modules` gives. */
  unpack?: Unpack;
}

/** How one architecture's files describe it. */
export interface Family {
  /** `model_type` in config.json. */
  modelType: string;
  /** For a family that borrows another's `model_type`. */
  recognizes?(settings: Settings): boolean;
  /** `shapeOf` finds nothing when the config comes without weights. */
  fromConfig(settings: Settings, shapeOf: ShapeOf): ModelConfig;
  /** The names of saved buffers that follow from the config. They may be of any type. */
  derived?: RegExp;
  unpack?: Unpack;
  gguf?: GgufFamily;
}
