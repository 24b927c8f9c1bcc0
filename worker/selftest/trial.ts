import { storedBytes, TENSOR_TYPES, type TensorType } from "../../common/checkpoint/tensor.ts";
import type { Device, Matrix } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { Program } from "../../kernels/program.ts";
import { View } from "../../kernels/view.ts";
import { Random } from "./random.ts";
import { randomWeights } from "./stored-weights.ts";

/** `ragged` is small and misaligned, `aligned` is small and fit for the fast paths, and `large` is timed too. */
export type Size = "ragged" | "aligned" | "large";

/** Floats must be close, for their size, to the reference's. Integers must be equal. */
export type Values = Float32Array | Int32Array;

export interface Case {
  operation: string;
  variant?: string;
  /** Outside the exact mode, each back end rounds the inputs in its own way. */
  rounds?: boolean;
  /** Makes the inputs and outputs. Returns what records the operation, which may be called again to time it. */
  prepare(trial: Trial): (program: Program) => void;
}

const ROWS = { ragged: 5, aligned: 37, large: 257 };
const WIDTHS = { ragged: 77, aligned: 256, large: 2048 };

const wholeBuffer = ({ buffer }: View) => new View(buffer, 0, 0, 1);

/** The memory of one case on one device. Two trials of a case and size hold the same inputs. */
export class Trial {
  readonly random = new Random(1);
  readonly rows: number;
  readonly width: number;
  /** What the operation must read and write. */
  bytes = 0;
  private readonly readers: (() => Values[])[] = [];

  constructor(
    readonly device: Device,
    readonly exact: boolean,
    readonly size: Size,
  ) {
    this.rows = ROWS[size];
    this.width = WIDTHS[size];
  }

  pick<T>(bySize: Record<Size, T>): T {
    return bySize[this.size];
  }

  input(rows: number, width: number, heads = 1, value: (column: number) => number = () => this.random.value()): View {
    return this.fenced(rows, width, heads, value).view;
  }

  output(rows: number, width: number, heads = 1): View {
    return this.watch(this.fenced(rows, width, heads));
  }

  /** An input that the operation changes. */
  inPlace(rows: number, width: number, heads = 1): View {
    this.bytes += 4 * rows * heads * width;
    return this.watch(this.fenced(rows, width, heads, () => this.random.value()));
  }

  ints(values: readonly number[]): IntBuffer {
    const buffer = this.device.ints();
    buffer.reserve(values.length);
    buffer.ints.set(values);
    buffer.upload(values.length);
    return buffer;
  }

  /** At the ragged size, it begins inside a block, as a rank's slice may. */
  matrix(type: TensorType, rows: number, columns: number): Matrix {
    const { blockValues } = TENSOR_TYPES[type];
    const skipped = this.size === "ragged" ? 21 % blockValues : 0;
    const storedColumns = Math.ceil((skipped + columns) / blockValues) * blockValues;
    const stored = randomWeights(this.random, type, rows * storedColumns);
    const matrix = this.device.matrix(type, rows, columns, skipped);
    this.device.fillMatrix(matrix, 0, rows, stored, storedBytes(type, storedColumns));
    this.bytes += stored.length;
    return matrix;
  }

  /** Adds to the results what `read` returns after the run. */
  compare(read: () => Values[]): void {
    this.readers.push(read);
  }

  results(): Values[] {
    return this.readers.flatMap((read) => read());
  }

  /** NaN lies around every row and head, so that a stray read spoils a result and a stray write shows. */
  private fenced(rows: number, width: number, heads: number, value?: (column: number) => number) {
    const gap = this.size === "ragged" ? 3 : 16;
    const rowStride = heads * (width + gap) + gap;
    const host = new Float32Array((rows + 1) * rowStride).fill(Number.NaN);
    for (let index = 0; value && index < rows * heads; index++) {
      const start = gap + Math.floor(index / heads) * rowStride + (index % heads) * (width + gap);
      for (let column = 0; column < width; column++) host[start + column] = value(column);
    }
    const view = new View(this.device.floats(1, host.length).buffer, gap, rowStride, width, heads, width + gap);
    this.device.write(wholeBuffer(view), host);
    this.bytes += 4 * rows * heads * width;
    return { view, host };
  }

  private watch({ view, host }: { view: View; host: Float32Array }): View {
    this.compare(() => {
      this.device.read(wholeBuffer(view), host);
      const { rowStride } = view;
      return Array.from({ length: host.length / rowStride }, (_, row) =>
        host.subarray(row * rowStride, (row + 1) * rowStride),
      );
    });
    return view;
  }
}
