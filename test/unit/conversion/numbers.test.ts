import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { expect, test } from "vitest";
import { readSafetensorsHeader } from "../../../common/checkpoint/safetensors-header.ts";
import { Dense } from "../../../worker/conversion/dense.ts";
import type { Heads } from "../../../worker/conversion/heads.ts";
import { type FloatType, SafetensorsWriter } from "../../../worker/conversion/safetensors-writer.ts";
import { holdOut, sampleSequences, tokenCount } from "../../../worker/conversion/sequences.ts";
import { virtualByWeights } from "../../../worker/conversion/targets/virtual.ts";
import { refusal } from "../../support/checkpoint-files.ts";
import { expectClose } from "../../support/closeness.ts";
import { openArithmetic } from "../../support/conversion.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

const rowOf = (...values: number[]) => new Dense(1, values.length, Float32Array.from(values));

// The heads' singular values are 3, 1 and 0.5, and the squared error is the sum of the squares of those dropped.
test.each([
  { count: 2, expected: [2, 1, 0, 1, 2, 0, 0, 0, 0], squaredError: 0.25 },
  { count: 1, expected: [1.5, 1.5, 0, 1.5, 1.5, 0, 0, 0, 0], squaredError: 1.25 },
])("the SVD of three heads, cut to $count", async ({ count, expected, squaredError }) => {
  const arithmetic = openArithmetic();
  const real = [rowOf(2, 1, 0, 0), rowOf(1, 2, 0, 0), rowOf(0, 0, 0.5, 0)];
  const heads = { attention: {}, queries: real, keys: real, values: real, outputs: real } as Heads;
  const { tensors } = await virtualByWeights(heads, arithmetic, { keys: count, values: count });
  const named = (name: string) => Dense.stack(tensors.find((tensor) => tensor.name === name)?.blocks ?? []);
  const rebuilt = await arithmetic.multiply(named("k_mix.weight").transposed(), named("k_proj.weight"));
  expectClose(rebuilt.values, expected, 1e-6);
  const error = Dense.sum([Dense.stack(real).columnRange(0, 3), rebuilt], [1, -1]);
  expect(Math.hypot(...error.values) ** 2).toBeCloseTo(squaredError, 5);
});

async function storedHalves(type: FloatType, ...values: number[]): Promise<number[]> {
  const path = join(scratchFolder(), "a.safetensors");
  await SafetensorsWriter.write(path, 1, (writer) => writer.add("a", type, [values.length], [rowOf(...values)]));
  const [[, { offset }]] = readSafetensorsHeader(path);
  return values.map((_, index) => readFileSync(path).readUInt16LE(offset + 2 * index));
}

test("values are rounded to the nearest, and ties to even", async () => {
  expect(await storedHalves("BF16", 1, -2, 1 + 2 ** -8, 1 + 3 * 2 ** -8, 1 + 2 ** -8 + 2 ** -20)).toEqual([
    0x3f80, 0xc000, 0x3f80, 0x3f82, 0x3f81,
  ]);
  expect(await storedHalves("F16", 1, -2, 1 + 2 ** -11, 65_519, 2 ** -24)).toEqual([0x3c00, 0xc000, 0x3c00, 0x7bff, 1]);
});

test("values that a type cannot hold are refused", async () => {
  expect(await refusal(storedHalves("F16", 1, -65_520))).toMatch(/tensor a holds -65520.*--out-dtype float32/);
  expect(await refusal(storedHalves("F32", Number.NaN))).toMatch(/holds NaN.*damaged/);
});

test("sequences fill their budget, start with the BOS, and share nothing with the held-out text", async () => {
  // Each character is a token of its own, and no two are alike.
  const encode = async (text: string, bos: boolean) => [
    ...(bos ? [0] : []),
    ...Array.from(text, (one) => one.charCodeAt(0)),
  ];
  const sizes = fc.array(fc.integer({ min: 1, max: 5000 }), { minLength: 1, maxLength: 5 });
  const property = fc.asyncProperty(
    sizes,
    fc.integer({ min: 2, max: 900 }),
    fc.integer({ min: 16, max: 200 }),
    async (lengths, tokens, length) => {
      let next = 1;
      const { kept, heldOut } = holdOut(
        lengths.map((size) => Array.from({ length: size }, () => String.fromCharCode(next++)).join("")),
      );
      const sequences = await sampleSequences(kept, encode, { tokens, length });
      expect(sequences.every((one) => one[0] === 0 && one.length > 1 && one.length <= length)).toBe(true);
      expect(tokenCount(sequences)).toBeLessThanOrEqual(tokens);
      expect(tokenCount(sequences)).toBeGreaterThanOrEqual(Math.min(tokens - 1, kept.join("").length));
      const used = [...sequences.flatMap((one) => one.slice(1)), ...(await encode(heldOut.join(""), false))];
      expect(new Set(used).size).toBe(used.length);
    },
  );
  await fc.assert(property, { seed: 1, numRuns: 200 });
});
