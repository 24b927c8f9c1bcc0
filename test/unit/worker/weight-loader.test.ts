import { truncateSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { describe, expect, onTestFinished, test } from "vitest";
import { TENSOR_TYPES, type TensorType } from "../../../common/checkpoint/tensor.ts";
import { decodeFloats } from "../../../common/checkpoint/values.ts";
import type { Range } from "../../../common/model/shard-plan.ts";
import type { Matrix } from "../../../kernels/device.ts";
import { WeightLoader } from "../../../worker/weight-loader.ts";
import { expectClose } from "../../support/closeness.ts";
import { anyTarget } from "../../support/kernels/devices.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { toBfloat } from "../../support/kernels/formulas.ts";
import { blocksOf, StoredMatrix } from "../../support/kernels/stored-matrix.ts";
import { Random, times } from "../../support/random.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

const FLOAT_TYPES = ["F32", "F16", "BF16"] as const;
const OFFSET = 13;
const range = (start: number, count: number): Range => ({ start, count });

/** A file that ends with one tensor, so that reading too far fails. */
function storeTensor(type: TensorType, shape: number[], exact = true) {
  const [rows, columns] = shape.length === 1 ? [1, shape[0]] : shape;
  const { stored, values } = StoredMatrix.random(new Random(1), type, rows, columns);
  const file = join(scratchFolder(), "weights");
  writeFileSync(file, Buffer.concat([Buffer.alloc(OFFSET), stored]));
  const device = anyTarget.open();
  const loader = new WeightLoader(device, new Map([["w", { type, shape, file, offset: OFFSET }]]), exact);
  onTestFinished(() => loader.close());

  async function valuesOf(matrix: Matrix): Promise<number[][]> {
    const output = new Fenced(device, matrix.rows, matrix.columns);
    const tokens = times(matrix.rows, (row) => row);
    device.program.embed(matrix.rows, matrix, 0, intsOf(device, tokens), 1, output.view);
    await device.run();
    return output.read();
  }

  async function expectSlice(rows: Range, columns: Range, loaded?: Matrix): Promise<void> {
    const matrix = loaded ?? (await loader.matrix({ name: "w", shape, rows, columns }));
    const actualRows = await valuesOf(matrix);
    expect(actualRows).toHaveLength(rows.count);
    for (const [row, actual] of actualRows.entries()) {
      const expected = values[rows.start + row].slice(columns.start, columns.start + columns.count);
      expectClose(actual, expected, 2 ** -22 * Math.max(...expected.map(Math.abs)), `row ${row}`);
    }
  }
  return { device, loader, file, values, valuesOf, expectSlice };
}

describe("matrices", () => {
  test.each(Object.keys(TENSOR_TYPES) as TensorType[])("slices of %s hold the right values", async (type) => {
    const { expectSlice } = storeTensor(type, [41, 512]);
    await expectSlice(range(0, 41), range(0, 512));
    await expectSlice(range(7, 34), range(0, 512));
    await expectSlice(range(0, 41), range(96, 192));
    await expectSlice(range(3, 5), range(255, 2));
    await expectSlice(range(40, 1), range(301, 211));
  });

  describe.each([true, false])("exact: %s", (exact) => {
    test.each(Object.keys(TENSOR_TYPES) as TensorType[])("a slice of %s comes with its transpose", async (type) => {
      const shape = [150, 256];
      const { loader, valuesOf, expectSlice } = storeTensor(type, shape, exact);
      const [rows, columns] = [range(9, 140), range(45, 37)];
      const [matrix, transpose] = await loader.matrixAndTranspose({ name: "w", shape, rows, columns });
      await expectSlice(rows, columns, matrix);
      const values = await valuesOf(matrix);
      const stored = exact || type === "F32" ? Math.fround : toBfloat;
      expect(await valuesOf(transpose)).toEqual(times(columns.count, (at) => values.map((row) => stored(row[at]))));
    });
  });

  test("a slice may take several reads, or skip long gaps between its rows", async () => {
    const { expectSlice } = storeTensor("F32", [150, 2100]);
    await expectSlice(range(1, 149), range(1000, 1100));
    await expectSlice(range(2, 148), range(2091, 9));
  });

  test("only the blocks that a slice touches are counted", async () => {
    const { loader, expectSlice } = storeTensor("Q4_0", [8, 256]);
    await expectSlice(range(2, 3), range(40, 30));
    expect(loader.loadedBytes).toBe(3 * 2 * 18);
  });

  test("a missing tensor and a file that has shrunk are named", async () => {
    const { loader, file, expectSlice } = storeTensor("Q8_0", [4, 32]);
    const slice = { name: "other", shape: [4, 32], rows: range(0, 4), columns: range(0, 32) };
    await expect(loader.matrix(slice)).rejects.toThrow("no tensor other");
    truncateSync(file, OFFSET + 4 * 34 - 1);
    await expect(expectSlice(slice.rows, slice.columns)).rejects.toThrow(`${file} was cut short`);
  });
});

describe("vectors", () => {
  test.each(FLOAT_TYPES)("a slice of %s holds the right values", async (type) => {
    const { device, loader, values } = storeTensor(type, [75]);
    const view = await loader.vector([{ name: "w", shape: [75], rows: range(0, 1), columns: range(33, 40) }]);
    const actual = new Float32Array(view.width);
    device.read(view, actual);
    expect([...actual]).toEqual(values[0].slice(33, 73));
  });

  test("slices are joined in order, and offset", async () => {
    const { device, loader, values } = storeTensor("BF16", [9]);
    const slices = [range(6, 3), range(1, 2)].map((columns) => ({ name: "w", shape: [9], rows: range(0, 1), columns }));
    const actual = new Float32Array(5);
    device.read(await loader.vector(slices, 1), actual);
    expect([...actual]).toEqual([6, 7, 8, 1, 2].map((column) => Math.fround(values[0][column] + 1)));
  });

  test.each(FLOAT_TYPES)("decodeFloats reads %s from a misaligned buffer", (type) => {
    const blocks = [...blocksOf(type, "random"), ...blocksOf(type, "extreme")];
    const stored = Buffer.concat([Buffer.alloc(1), ...blocks.map((block) => block.stored)]).subarray(1);
    expect([...decodeFloats("w", type, stored)]).toEqual(blocks.flatMap((block) => block.values));
  });

  test("decodeFloats keeps float16's special values, and refuses quantised types", () => {
    const stored = new Uint8Array(Uint16Array.of(0x8000, 0x0001, 0x7c00, 0xfc00, 0x7e00).buffer);
    expect([...decodeFloats("w", "F16", stored)]).toEqual([-0, 2 ** -24, Infinity, -Infinity, Number.NaN]);
    expect(() => decodeFloats("norm", "Q8_0", new Uint8Array(34))).toThrow("tensor norm is stored as Q8_0");
  });
});
