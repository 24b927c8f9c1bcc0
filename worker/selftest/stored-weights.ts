import { storedBytes, TENSOR_TYPES, type TensorType } from "../../common/checkpoint/tensor.ts";
import type { Random } from "./random.ts";

/** Where a quantised block keeps 16-bit floats. Any bits are valid in the rest of it. */
const SCALE_OFFSETS: Record<Exclude<TensorType, "F32" | "F16" | "BF16">, number[]> = {
  Q8_0: [0],
  Q4_0: [0],
  Q4_1: [0, 2],
  Q5_0: [0],
  Q5_1: [0, 2],
  IQ4_NL: [0],
  Q4_K: [0, 2],
  Q5_K: [0, 2],
  Q6_K: [208],
};

const SIGN = 0x8000;
/** The bits of 16-bit floats from 2^-7 to 2^-4, with either sign. */
const smallHalf = (random: Random) => (random.below(2) * SIGN) | (0x2000 + random.below(0xc00));
const smallBfloat = (random: Random) => (random.below(2) * SIGN) | (0x3c00 + random.below(0x180));

/** Random finite weights as a checkpoint would store them. `count` is a whole number of blocks. */
export function randomWeights(random: Random, type: TensorType, count: number): Uint8Array {
  if (type === "F32") {
    const values = new Float32Array(count);
    for (let index = 0; index < count; index++) values[index] = random.value();
    return new Uint8Array(values.buffer);
  }
  const words = new Uint16Array(storedBytes(type, count) / 2);
  if (type === "F16" || type === "BF16") {
    const draw = type === "F16" ? smallHalf : smallBfloat;
    for (let index = 0; index < count; index++) words[index] = draw(random);
  } else {
    for (let index = 0; index < words.length; index++) words[index] = random.below(0x10000);
    for (let block = 0; block < words.byteLength; block += TENSOR_TYPES[type].blockBytes) {
      for (const offset of SCALE_OFFSETS[type]) words[(block + offset) / 2] = smallHalf(random);
    }
  }
  return new Uint8Array(words.buffer);
}
