import { expect } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import { View } from "../../../kernels/view.ts";
import { times } from "../random.ts";

/** A NaN that no arithmetic makes: reading it spoils a result, and writing over it shows. */
const FENCE = 0x7fc12345;
const MARGIN = 67;
const GAP = 3;

/** A misaligned view with a fence before it, after it, and between its rows and heads. A row lists its heads in turn. */
export class Fenced {
  readonly view: View;
  private readonly whole: View;
  private readonly host: Float32Array;

  constructor(
    private readonly device: Device,
    private readonly rows: number,
    width: number,
    heads = 1,
  ) {
    const rowStride = heads * (width + GAP) + GAP;
    this.host = new Float32Array(rows * rowStride + 2 * MARGIN);
    this.whole = device.floats(1, this.host.length);
    this.view = new View(this.whole.buffer, MARGIN, rowStride, width, heads, width + GAP);
    this.write([]);
  }

  static of(device: Device, rows: number[][], heads = 1): Fenced {
    const fenced = new Fenced(device, rows.length, rows[0].length / heads, heads);
    fenced.write(rows);
    return fenced;
  }

  /** Fails if anything outside the view was written. */
  read(): number[][] {
    this.device.read(this.whole, this.host);
    const bits = new Int32Array(this.host.buffer);
    const { host } = this;
    const { heads, width } = this.view;
    const rows = times(this.rows, (row) => {
      const values: number[] = [];
      for (let head = 0; head < heads; head++) {
        const start = this.startOf(row, head);
        for (let place = start; place < start + width; place++) {
          values.push(host[place]);
          bits[place] = FENCE;
        }
      }
      return values;
    });
    for (let place = 0; place < bits.length; place++) {
      if (bits[place] !== FENCE) expect.fail(`value ${place} of the buffer lies outside the view, but was written`);
    }
    return rows;
  }

  private write(rows: number[][]): void {
    new Int32Array(this.host.buffer).fill(FENCE);
    const { heads, width } = this.view;
    for (const [row, values] of rows.entries()) {
      for (let head = 0; head < heads; head++) {
        this.host.set(values.slice(head * width, (head + 1) * width), this.startOf(row, head));
      }
    }
    this.device.write(this.whole, this.host);
  }

  private startOf(row: number, head: number): number {
    const { offset, rowStride, headStride } = this.view;
    return offset + row * rowStride + head * headStride;
  }
}

export function intsOf(device: Device, values: readonly number[]): IntBuffer {
  const buffer = device.ints();
  buffer.reserve(values.length);
  buffer.ints.set(values);
  buffer.upload(values.length);
  return buffer;
}

export function wordsOf(buffer: IntBuffer, start: number, length: number): number[] {
  buffer.download(length, start);
  return [...buffer.ints.subarray(start, start + length)];
}
