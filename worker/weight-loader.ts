import { type FileHandle, open } from "node:fs/promises";
import { type StoredTensor, storedBytes, TENSOR_TYPES } from "../common/checkpoint/tensor.ts";
import { decodeFloats } from "../common/checkpoint/values.ts";
import { UserError } from "../common/errors.ts";
import type { WeightSlice } from "../common/model/weights.ts";
import type { Device, Matrix } from "../kernels/device.ts";
import type { View } from "../kernels/view.ts";

const STAGING_BYTES = 2 << 20;
/** Skipping less than this between rows would not spare the disk a page. */
const GAP_WORTH_SKIPPING = 8192;

/** Reads a rank's slices from a checkpoint onto its device, through one small buffer. */
export class WeightLoader {
  /** As the checkpoint stores them. */
  loadedBytes = 0;
  private readonly files = new Map<string, FileHandle>();
  private staging = new Uint8Array(STAGING_BYTES);

  constructor(
    private readonly device: Device,
    private readonly tensors: ReadonlyMap<string, StoredTensor>,
  ) {}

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

  async vector(slice: WeightSlice): Promise<View> {
    const tensor = this.tensor(slice);
    const stored = await this.read(tensor.file, tensor.offset, storedBytes(tensor.type, slice.shape[0]));
    const { start, count } = slice.columns;
    this.loadedBytes += storedBytes(tensor.type, count);
    return this.device.constant(decodeFloats(slice.name, tensor.type, stored).subarray(start, start + count));
  }

  async close(): Promise<void> {
    await Promise.all([...this.files.values()].map((file) => file.close()));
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
