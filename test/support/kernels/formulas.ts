// What the device operations compute, in float64 and straight from the definitions.

import type { PoolType } from "../../../kernels/device.ts";
import { times } from "../random.ts";

export const sum = (values: readonly number[]) => values.reduce((total, value) => total + value, 0);
export const largest = (values: readonly number[]) => values.reduce((most, value) => Math.max(most, value), -Infinity);

export function dot(left: readonly number[], right: readonly number[]): number {
  let total = 0;
  for (let index = 0; index < left.length; index++) total += left[index] * right[index];
  return total;
}

export function rmsNorm(values: number[], gain: number[], epsilon: number): number[] {
  const root = Math.sqrt(dot(values, values) / values.length + epsilon);
  return values.map((value, index) => (value / root) * gain[index]);
}

export function layerNorm(values: number[], gain: number[], bias: number[], epsilon: number): number[] {
  const mean = sum(values) / values.length;
  const centred = values.map((value) => value - mean);
  return rmsNorm(centred, gain, epsilon).map((value, index) => value + bias[index]);
}

export const silu = (value: number) => value / (1 + Math.exp(-value));

export const sigmoid = (value: number) => 1 / (1 + Math.exp(-value));

/** The tanh form, which Gemma uses. */
export const gelu = (value: number) =>
  0.5 * value * (1 + Math.tanh(Math.sqrt(2 / Math.PI) * (value + 0.044715 * value ** 3)));

export function rotate(values: number[], angles: number[], interleaved: boolean): number[] {
  const turned = [...values];
  for (const [pair, angle] of angles.entries()) {
    const [x, y] = interleaved ? [2 * pair, 2 * pair + 1] : [pair, pair + angles.length];
    turned[x] = values[x] * Math.cos(angle) - values[y] * Math.sin(angle);
    turned[y] = values[x] * Math.sin(angle) + values[y] * Math.cos(angle);
  }
  return turned;
}

export function logSumExp(logits: readonly number[]): number {
  const shift = largest(logits);
  return shift + Math.log(sum(logits.map((logit) => Math.exp(logit - shift))));
}

export function logSoftmax(logits: readonly number[]): number[] {
  const shift = largest(logits);
  const logSum = logSumExp(logits.map((logit) => logit - shift));
  return logits.map((logit) => logit - shift - logSum);
}

export const softmax = (logits: readonly number[]) => logSoftmax(logits).map(Math.exp);

export interface Attended {
  output: number[];
  logSumExp: number;
}

/** Zeros and minus infinity if there are no entries. */
export function attend(
  query: number[],
  keys: number[][],
  values: number[][],
  scale: number,
  width: number,
  biases: number[] = [],
): Attended {
  const logits = keys.map((key, entry) => scale * dot(query, key) + (biases[entry] ?? 0));
  const weights = softmax(logits);
  const output = new Float64Array(width);
  for (let entry = 0; entry < weights.length; entry++) {
    const weight = weights[entry];
    const value = values[entry];
    for (let column = 0; column < width; column++) output[column] += weight * value[column];
  }
  return { output: [...output], logSumExp: logSumExp(logits) };
}

const roundToEven = (value: number) =>
  value - Math.floor(value) === 0.5 ? 2 * Math.round(value / 2) : Math.round(value);

const double = new DataView(new ArrayBuffer(8));

/** The power of two at or below a magnitude, which is its exponent's bits alone. */
function leadingPower(value: number): number {
  double.setFloat64(0, value);
  double.setUint32(0, double.getUint32(0) & 0x7ff00000);
  double.setUint32(4, 0);
  return double.getFloat64(0);
}

/** The nearest number with 8 significant bits; the even one of two that are as near. */
export function toBfloat(value: number): number {
  if (value === 0) return value;
  const unit = leadingPower(value) / 128;
  return unit * roundToEven(value / unit);
}

/** Whole multiples of one scale. */
function toBytes(group: number[]): number[] {
  const scale = toBfloat(Math.fround(largest(group.map(Math.abs)) / 127));
  return group.map((value) => (scale && scale * roundToEven(Math.fround(value / scale))) + 0);
}

const STORED: Record<PoolType, (entry: number[]) => number[]> = {
  float32: (entry) => entry.map(Math.fround),
  bfloat16: (entry) => entry.map(toBfloat),
  int8: (entry) =>
    times(Math.ceil(entry.length / 32), (group) => toBytes(entry.slice(32 * group, 32 * group + 32))).flat(),
};

export const POOL_TYPES = Object.keys(STORED) as PoolType[];

/** What a pool gives back for an entry. */
export const storedIn = (type: PoolType, entry: number[]) => STORED[type](entry);
