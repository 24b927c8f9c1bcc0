import type { TensorType } from "../../common/checkpoint/tensor.ts";
import type { Device, Matrix } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { View } from "../../kernels/view.ts";
import { Dense } from "./dense.ts";

export const bytesOf = (array: ArrayBufferView) => new Uint8Array(array.buffer, array.byteOffset, array.byteLength);

/**
 * Host matrices through the kernels of an exact device. A device frees nothing until it closes, so memory is kept by
 * shape and filled again: every layer asks for the same shapes. Calls may overlap, and take their turns.
 */
export class Arithmetic {
  private readonly matrices = new Map<string, Matrix>();
  private readonly views = new Map<string, View>();
  private readonly rowNumbers: IntBuffer;
  private previous: Promise<unknown> = Promise.resolve();

  constructor(private readonly device: Device) {
    this.rowNumbers = device.ints();
  }

  /** left × rightᵀ */
  async dots(left: Dense, right: Dense): Promise<Dense> {
    if (left.values.length === 0 || right.rows === 0) return new Dense(left.rows, right.rows);
    return this.compute(left.rows, right.rows, (output) => this.recordDots(left, right, output));
  }

  multiply(left: Dense, right: Dense): Promise<Dense> {
    return this.dots(left, right.transposed());
  }

  /** A running total of rows × rowsᵀ, which stays on the device. */
  gramTotal(size: number): { add(rows: Dense): Promise<void>; read(): Promise<Dense> } {
    const { device } = this;
    const total = device.floats(size, size);
    device.write(total, new Float32Array(size * size));
    return {
      add: (rows) =>
        this.inTurn(() => {
          const term = this.view("output", size, size);
          this.recordDots(rows, rows, term);
          device.program.add(size, term, total);
          return device.run();
        }),
      read: () => this.compute(size, size, (output) => device.program.copy(size, total, output)),
    };
  }

  /** The values of whole rows, as a checkpoint stores them. They go to the start of `room` if it is given. */
  decode(type: TensorType, rows: number, columns: number, stored: Uint8Array, room?: Float32Array): Promise<Dense> {
    const record = (output: View) => {
      this.rowNumbers.reserve(rows);
      for (let row = 0; row < rows; row++) this.rowNumbers.ints[row] = row;
      this.rowNumbers.upload(rows);
      this.device.program.embed(rows, this.filled(type, rows, columns, stored), 0, this.rowNumbers, 1, output);
    };
    return this.compute(rows, columns, record, room?.subarray(0, rows * columns));
  }

  private recordDots(left: Dense, right: Dense, output: View): void {
    const input = this.view("input", left.rows, left.columns);
    this.device.write(input, left.values);
    const matrix = this.filled("F32", right.rows, right.columns, bytesOf(right.values));
    this.device.program.matmul(left.rows, [{ input, matrix, output }]);
  }

  private compute(
    rows: number,
    columns: number,
    record: (output: View) => void,
    values?: Float32Array,
  ): Promise<Dense> {
    return this.inTurn(async () => {
      const output = this.view("output", rows, columns);
      record(output);
      await this.device.run();
      const result = new Dense(rows, columns, values);
      this.device.read(output, result.values);
      return result;
    });
  }

  private inTurn<T>(work: () => Promise<T>): Promise<T> {
    const result = this.previous.then(work);
    this.previous = result;
    return result;
  }

  private view(role: string, rows: number, columns: number): View {
    const key = `${role} ${rows} ${columns}`;
    const view = this.views.get(key) ?? this.device.floats(rows, columns);
    this.views.set(key, view);
    return view;
  }

  private filled(type: TensorType, rows: number, columns: number, stored: Uint8Array): Matrix {
    const key = `${type} ${rows} ${columns}`;
    const matrix = this.matrices.get(key) ?? this.device.matrix(type, rows, columns, 0);
    this.matrices.set(key, matrix);
    this.device.fillMatrix(matrix, 0, rows, stored, stored.length / rows);
    return matrix;
  }
}
