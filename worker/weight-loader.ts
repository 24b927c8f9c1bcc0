import { type FileHandle, open } from "node:fs/promises";
import { tensorBytes } from "../common/checkpoint/placement.ts";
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

/** A slice's rows as its type stores them. */
interface StoredRows {
  stride: number;
  /** What a row takes without the gap to the next. */
  rowBytes: number;
  /** Of the first block, which come before the slice. */
  skippedColumns: number;
  rowsPerRead: number;
  read(first: number, count: number): Promise<Uint8Array>;
}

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
    return (await this.matrixParts(slice, slice.rows.count))[0];
  }

  /** The slice as one matrix for each run of `partRows` rows. */
  async matrixParts(slice: WeightSlice, partRows: number): Promise<Matrix[]> {
    const tensor = this.tensor(slice);
    const { rows, columns } = slice;
    const stored = tensor.columnStride
      ? await this.transposedRows(tensor, tensor.columnStride, slice)
      : this.storedRows(tensor, slice);
    const parts: Matrix[] = [];
    for (let first = 0; first < rows.count; first += partRows) {
      const matrix = this.device.matrix(tensor.type, partRows, columns.count, stored.skippedColumns);
      for (let row = 0; row < partRows; row += stored.rowsPerRead) {
        const count = Math.min(stored.rowsPerRead, partRows - row);
        this.device.fillMatrix(matrix, row, count, await stored.read(first + row, count), stored.stride);
      }
      parts.push(matrix);
    }
    this.loadedBytes += rows.count * stored.rowBytes;
    return parts;
  }

  /** A whole tensor of floats, row by row, without the device. */
  async floats(slice: WeightSlice): Promise<Float32Array> {
    const tensor = this.tensor(slice);
    const stored = await this.read(tensor.file, tensor.offset, tensorBytes(tensor));
    this.loadedBytes += stored.length;
    return decodeFloats(slice.name, tensor.type, stored);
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

  async matrixAndTranspose(slice: WeightSlice): Promise<[Matrix, Matrix]> {
    const matrix = await this.matrix(slice);
    return [matrix, await this.transpose(matrix, slice)];
  }

  /** Of a matrix that came from `slice`. Blocks run along the rows, so the transpose cannot stay quantised. */
  async transpose(matrix: Matrix, slice: WeightSlice): Promise<Matrix> {
    const values = await this.dequantize(matrix);
    const valueAt = (row: number, column: number) => values[column * matrix.columns + row];
    const type = this.tensor(slice).type === "BF16" ? "BF16" : this.typeDerivedFrom(slice);
    return this.computed(matrix.columns, matrix.rows, valueAt, type);
  }

  /** For values that are computed from a slice's. */
  typeDerivedFrom(slice: WeightSlice): "F32" | "BF16" {
    return this.exact || this.tensor(slice).type === "F32" ? "F32" : "BF16";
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

  private storedRows(
    { type, file, offset }: StoredTensor,
    { shape, rows, columns }: Omit<WeightSlice, "name">,
  ): StoredRows {
    const { blockValues } = TENSOR_TYPES[type];
    const skippedColumns = columns.start % blockValues;
    const stride = storedBytes(type, shape[shape.length - 1]);
    const rowBytes = storedBytes(type, Math.ceil((skippedColumns + columns.count) / blockValues) * blockValues);
    const start = offset + rows.start * stride + storedBytes(type, columns.start - skippedColumns);
    return {
      stride,
      rowBytes,
      skippedColumns,
      rowsPerRead: stride - rowBytes >= GAP_WORTH_SKIPPING ? 1 : Math.ceil(STAGING_BYTES / 2 / stride),
      read: (first, count) => this.read(file, start + first * stride, (count - 1) * stride + rowBytes),
    };
  }

  /** Every row has a value in each stored run, so the whole slice is turned in memory. */
  private async transposedRows(
    tensor: StoredTensor,
    columnStride: number,
    { rows, columns }: WeightSlice,
  ): Promise<StoredRows> {
    const runs = this.storedRows(tensor, { shape: [columnStride], rows: columns, columns: rows });
    const Words = tensor.type === "F32" ? Uint32Array : Uint16Array;
    const turned = new Words(rows.count * columns.count);
    for (let first = 0; first < columns.count; first += runs.rowsPerRead) {
      const count = Math.min(runs.rowsPerRead, columns.count - first);
      const { buffer, length } = await runs.read(first, count);
      const words = new Words(buffer as ArrayBuffer, 0, length / Words.BYTES_PER_ELEMENT);
      for (let row = 0; row < rows.count; row++) {
        for (let run = 0; run < count; run++)
          turned[row * columns.count + first + run] = words[run * columnStride + row];
      }
    }
    const stride = storedBytes(tensor.type, columns.count);
    return {
      stride,
      rowBytes: stride,
      skippedColumns: 0,
      rowsPerRead: Math.ceil(STAGING_BYTES / 2 / stride),
      read: async (first, count) => new Uint8Array(turned.buffer, first * stride, count * stride),
    };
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
