import { UserError } from "../errors.ts";
import type { TensorType } from "./tensor.ts";

function fromFloat16(bits: number): number {
  const exponent = (bits >> 10) & 31;
  const fraction = (bits & 1023) / 1024;
  const sign = bits >> 15 ? -1 : 1;
  if (exponent === 31) return fraction ? Number.NaN : sign * Number.POSITIVE_INFINITY;
  return sign * (exponent ? 1 + fraction : 2 * fraction) * 2 ** (exponent - 15);
}

/** The values of a small tensor, such as a norm's gains. Only matrices are ever quantised. */
export function decodeFloats(name: string, type: TensorType, stored: Uint8Array): Float32Array {
  const { buffer } = Uint8Array.from(stored);
  if (type === "F32") return new Float32Array(buffer);
  const halves = new Uint16Array(buffer);
  if (type === "F16") return Float32Array.from(halves, fromFloat16);
  if (type === "BF16") return new Float32Array(Uint32Array.from(halves, (bits) => bits << 16).buffer);
  throw new UserError(`tensor ${name} is stored as ${type}, but it must be F32, F16 or BF16`);
}

/** Rounds finite values to the nearest, ties to even. */
export function toBfloat16(values: Float32Array): Uint16Array {
  const words = new Uint32Array(values.buffer, values.byteOffset, values.length);
  const rounded = new Uint16Array(words.length);
  for (let index = 0; index < words.length; index++) {
    rounded[index] = (words[index] + 0x7fff + ((words[index] >>> 16) & 1)) >>> 16;
  }
  return rounded;
}
