import { type FileHandle, open } from "node:fs/promises";
import { type StoredTensor, storedBytes, TENSOR_TYPES } from "../common/checkpoint/tensor.ts";
import { decodeFloats, toBfloat16 } from "../common/checkpoint/values.ts";
import { UserError } from "../common/errors.ts";
import type { WeightSlice } from "../common/model/slices.ts";
import type { Device, Matrix } from "../kernels/device.ts";
import type { IntBuffer } from "../kernels/int-buffer.ts";
import type { View } from "../kernels/view.ts";

const STAGING_BYTES = 2 << 20;
/** Skipping less than this between rows would not spare the disk a page. */
const GAP_WORTH_SKIPPING = 8192;
const ROWS_PER_DEQUANTIZATION = 128;

/** Reads a rank's slices from a checkpoint onto its device, through one small buffer. */
export class WeightLoader {
  /** As the checkpoint stores them. */
  loadedBytes = 0;
  private readonly files = new Map<string, FileHandle>();
  private staging = new Uint8Array(STAGING_BYTES);
  private readonly rowNumbers: IntBuffer;
  /** Where rows are dequantised, by their width. */
  private readonly floatRows = new Map<number, View>();

  constructor(
    private readonly device: Device,
    private readonly tensors: ReadonlyMap<string, StoredTensor>,
    private readonly exact: boolean,
  ) {
    this.rowNumbers = device.ints();
  }

  async matrix(slice: WeightSlice): Promise<Matrix> {
    const tensor = this.tensor(slice);
    const { rows, columns } = slice;
    const { blockValues } = TENSOR_TYPES[tensor.type];
    const skippedColumns = columns.start % blockValues;
    const rowStride = storedBytes(tensor.type, slice.shape[slice.shape.length - 1]);
    const rowBytes = storedBytes(tensor.type, Math.ceil((skippedColumns + columns.count) / blockValues) * blockValues);
    const start = tensor.offset + rows.start * rowStride + storedBytes(tensor.type, columns.start - skippedColumns);
    const rowsPerRead = rowStride - rowBytes >= GAP_WORTH_SKIPPING ? 1 : Math.ceil(STAGING_BYTES / 2 / rowStride);

    const matrix = this.device.matrix(tensor.type, rows.count, columns.count, skippedColumns);
    for (let row = 0; row < rows.count; row += rowsPerRead) {
      const count = Math.min(rowsPerRead, rows.count - row);
      const stored = await this.read(tensor.file, start + row * rowStride, (count - 1) * rowStride + rowBytes);
      this.device.fillMatrix(matrix, row, count, stored, rowStride);
    }
    this.loadedBytes += rows.count * rowBytes;
    return matrix;
  }

  /** Vectors end to end, with `offset` added to every value. */
  async vector(slices: readonly WeightSlice[], offset = 0): Promise<View> {
    const values: number[][] = [];
    for (const slice of slices) {
      const tensor = this.tensor(slice);
      const stored = await this.read(tensor.file, tensor.offset, storedBytes(tensor.type, slice.shape[0]));
      const { start, count } = slice.columns;
      this.loadedBytes += storedBytes(tensor.type, count);
      values.push(Array.from(decodeFloats(slice.name, tensor.type, stored).subarray(start, start + count)));
    }
    return this.device.constant(Float32Array.from(values.flat(), (value) => value + offset));
  }

  /** A small matrix's values, row by row. */
  async values(slice: WeightSlice): Promise<Float32Array> {
    return this.dequantize(await this.matrix(slice));
  }

  /** Blocks run along the rows, so the transpose cannot stay quantised. */
  async matrixAndTranspose(slice: WeightSlice): Promise<[Matrix, Matrix]> {
    const matrix = await this.matrix(slice);
    const values = await this.dequantize(matrix);
    const { type } = this.tensor(slice);
    const narrow = type === "BF16" || (!this.exact && type !== "F32");
    const valueAt = (row: number, column: number) => values[column * matrix.columns + row];
    return [matrix, this.computed(matrix.columns, matrix.rows, valueAt, narrow ? "BF16" : "F32")];
  }

  /** A matrix that the checkpoint does not hold as such. */
  computed(
    rows: number,
    columns: number,
    valueAt: (row: number, column: number) => number,
    type: "F32" | "BF16" = "F32",
  ): Matrix {
    const values = new Float32Array(rows * columns);
    for (let row = 0; row < rows; row++) {
      for (let column = 0; column < columns; column++) values[row * columns + column] = valueAt(row, column);
    }
    const matrix = this.device.matrix(type, rows, columns, 0);
    const { buffer } = type === "F32" ? values : toBfloat16(values);
    this.device.fillMatrix(matrix, 0, rows, new Uint8Array(buffer), storedBytes(type, columns));
    return matrix;
  }

  async close(): Promise<void> {
    await Promise.all([...this.files.values()].map((file) => file.close()));
  }

  private async dequantize(matrix: Matrix): Promise<Float32Array> {
    const { device, rowNumbers } = this;
    const { rows, columns } = matrix;
    const target = this.floatRows.get(columns) ?? device.floats(ROWS_PER_DEQUANTIZATION, columns);
    this.floatRows.set(columns, target);
    const values = new Float32Array(rows * columns);
    for (let first = 0; first < rows; first += ROWS_PER_DEQUANTIZATION) {
      const count = Math.min(ROWS_PER_DEQUANTIZATION, rows - first);
      rowNumbers.reserve(count);
      for (let row = 0; row < count; row++) rowNumbers.ints[row] = first + row;
      rowNumbers.upload(count);
      device.program.embed(count, matrix, 0, rowNumbers, 1, target);
      await device.run();
      device.read(target, values.subarray(first * columns, (first + count) * columns));
    }
    return values;
  }

  private tensor({ name }: WeightSlice): StoredTensor {
    const tensor = this.tensors.get(name);
    if (!tensor) throw new UserError(`the checkpoint has no tensor ${name}`);
    return tensor;
  }

  /** The bytes are good until the next read. */
  private async read(path: string, position: number, length: number): Promise<Uint8Array> {
    const file = this.files.get(path) ?? (await open(path));
    this.files.set(path, file);
    if (length > this.staging.length) this.staging = new Uint8Array(length);
    for (let filled = 0; filled < length; ) {
      const { bytesRead } = await file.read(this.staging, filled, length - filled, position + filled);
      if (bytesRead === 0) throw new UserError(`${path} was cut short while it was being read`);
      filled += bytesRead;
    }
    return this.staging.subarray(0, length);
  }
}
