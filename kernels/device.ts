import type { Addon, CudaAddon, CudaDeviceOptions, DeviceModule, DeviceOptions, NativeDevice } from "./addon.ts";
import { FloatBuffer } from "./float-buffer.ts";
import { IntBuffer } from "./int-buffer.ts";
import { Program } from "./program.ts";
import { View } from "./view.ts";

export interface Matrix {
  id: number;
  rows: number;
  columns: number;
}

export type PoolType = "float32" | "bfloat16" | "int8";

export interface PagePool {
  type: PoolType;
  buffer: number;
  pageEntries: number;
  /** Values in one entry. */
  width: number;
}

/** A pool in memory that JavaScript owns. Pages that the running program does not use may be touched meanwhile. */
export interface HostPool extends PagePool {
  bytes: ArrayBuffer;
  /** Of page 0. */
  byteOffset: number;
}

const ELEMENT_BYTES = { float32: 4, bfloat16: 2, int8: 1 };
const HOST_ALIGNMENT = 64;

/** In elements of the pool's buffer. An int8 entry has scales too: see core/page_pool.h. */
const entryLength = (type: PoolType, width: number) =>
  type === "int8" ? 2 * (Math.ceil(width / 2) + Math.ceil(width / 32)) : width;

/** One rank's memory and arithmetic. Record operations on `program`, then `run` them off the event loop. */
export class Device {
  readonly program: Program;
  private readonly native: NativeDevice;

  constructor(addon: Addon, options: DeviceOptions);
  constructor(addon: CudaAddon, options: CudaDeviceOptions);
  constructor(addon: DeviceModule<never>, options: object) {
    this.native = new addon.Device(options as never);
    this.program = new Program(addon.operations);
  }

  floats(rows: number, width: number): View {
    return new View(this.native.createBuffer("float32", rows * width), 0, width, width);
  }

  /** The same values in every row. */
  constant(values: Float32Array): View {
    const view = new View(this.native.createBuffer("float32", values.length), 0, 0, values.length);
    this.write(view, values);
    return view;
  }

  floatBuffer(): FloatBuffer {
    return new FloatBuffer(this.native);
  }

  ints(): IntBuffer {
    return new IntBuffer(this.native);
  }

  pagePool(type: PoolType, pages: number, pageEntries: number, width: number): PagePool {
    return {
      type,
      buffer: this.native.createBuffer(type, pages * pageEntries * entryLength(type, width)),
      pageEntries,
      width,
    };
  }

  /** Zeroed, and on the CPU resident only once touched. The device works on it in place, and it cannot be resized. */
  hostPool(type: PoolType, pages: number, pageEntries: number, width: number): HostPool {
    const length = pages * pageEntries * entryLength(type, width);
    const bytes = new ArrayBuffer(length * ELEMENT_BYTES[type] + HOST_ALIGNMENT);
    return { type, pageEntries, width, bytes, ...this.native.borrowBuffer(type, length, bytes) };
  }

  /** Frees the buffer of a pool, a view or an `IntBuffer`. A later one may get its id. */
  release(buffer: number): void {
    this.native.releaseBuffer(buffer);
  }

  /** Its contents are lost. */
  resizePool({ type, buffer, pageEntries, width }: PagePool, pages: number): void {
    this.native.resizeBuffer(buffer, pages * pageEntries * entryLength(type, width));
  }

  /** Floats that are also a pool with one page for each head, so that attention can read what other operations wrote. */
  pagedFloats(rows: number, heads: number, width: number): { view: View; pool: PagePool } {
    const pool = this.pagePool("float32", heads, rows, width);
    return { view: new View(pool.buffer, 0, width, width, heads, rows * width), pool };
  }

  /** `skippedColumns` of the first stored block come before the matrix, when it is a slice of a wider one. */
  matrix(type: string, rows: number, columns: number, skippedColumns: number): Matrix {
    return { id: this.native.createMatrix(type, rows, columns, skippedColumns), rows, columns };
  }

  /** Takes rows as a checkpoint stores them, `rowStride` bytes apart. */
  fillMatrix(matrix: Matrix, firstRow: number, rowCount: number, stored: Uint8Array, rowStride: number): void {
    this.native.fillMatrix(matrix.id, firstRow, rowCount, stored, rowStride);
  }

  /** Copies to the view's buffer from its offset on, whatever its strides. */
  write(view: View, values: Float32Array): void {
    this.native.write(view.buffer, values, values.length, view.offset);
  }

  /** The reverse of `write`. */
  read(view: View, values: Float32Array): void {
    this.native.read(view.buffer, values, values.length, view.offset);
  }

  /** Runs and clears what was recorded, with its pauses. Until it settles, the device takes no other call but `close`. */
  run(): Promise<void> {
    return this.program.submitTo(this.native);
  }

  close(): void {
    this.native.close();
  }
}
