import { familyOfConfig } from "../families/registry.ts";
import type { ModelConfig } from "../model/config.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { refuseQuantization } from "./folder-checkpoint.ts";
import type { Settings } from "./settings.ts";
import { storedBytes } from "./tensor.ts";

/** A model's sizes, which need no weights. */
export interface Description {
  config: ModelConfig;
  /** As stored, with its share of a block's scales. */
  bytesPerValue(weightName: string): number;
}

const DTYPE_BYTES = { float32: 4, float16: 2, bfloat16: 2 };
/** FP8 checkpoints leave the embedding, head, norms, biases and routers in the config's dtype. */
const PROJECTION = /_proj\w*\.weight$/;

export function isFp8(settings: Settings): boolean {
  return settings.section("quantization_config").get("quant_method") === "fp8";
}

/** One byte, and a float32 scale for each block. Without blocks a whole matrix has one scale. */
function fp8BytesPerValue(quantization: Settings): number {
  if (!quantization.has("weight_block_size")) return 1;
  const isBlock = (value: unknown) =>
    Array.isArray(value) && value.length === 2 && value.every((size) => Number.isInteger(size) && size > 0);
  const [rows, columns] = quantization.checked<number[]>("weight_block_size", "two whole numbers", isBlock);
  return 1 + 4 / (rows * columns);
}

export function describeConfig(settings: Settings): Description {
  const config = familyOfConfig(settings).fromConfig(settings, () => undefined);
  const dtypes = Object.keys(DTYPE_BYTES) as (keyof typeof DTYPE_BYTES)[];
  const plain = DTYPE_BYTES[settings.oneOf(settings.has("dtype") ? "dtype" : "torch_dtype", dtypes, "float32")];
  if (!isFp8(settings)) {
    refuseQuantization(settings);
    return { config, bytesPerValue: () => plain };
  }
  const quantized = fp8BytesPerValue(settings.section("quantization_config"));
  return { config, bytesPerValue: (name) => (PROJECTION.test(name) ? quantized : plain) };
}

export function describeCheckpoint({ path, config, tensors }: Checkpoint): Description {
  return {
    config,
    bytesPerValue(weightName) {
      const tensor = tensors.get(weightName);
      if (!tensor) throw new Error(`${path} has no weight named ${weightName}`);
      return storedBytes(tensor.type, 1);
    },
  };
}
