import type { NativeDevice } from "./addon.ts";

/** 32-bit records that pass between the host and the device. It grows as needed and never shrinks. */
export class IntBuffer {
  readonly id: number;
  ints = new Int32Array(256);
  /** The same memory as `ints`. */
  floats = new Float32Array(this.ints.buffer);

  constructor(private readonly device: NativeDevice) {
    this.id = device.createBuffer("int32", this.ints.length);
  }

  /** Keeps the host's contents, but may replace `ints` and `floats`. */
  reserve(length: number): void {
    if (length <= this.ints.length) return;
    const grown = new Int32Array(2 * length);
    grown.set(this.ints);
    this.device.resizeBuffer(this.id, grown.length);
    this.ints = grown;
    this.floats = new Float32Array(grown.buffer);
  }

  upload(length: number, start = 0): void {
    this.device.write(this.id, this.ints.subarray(start), length, start);
  }

  download(length: number, start = 0): void {
    this.device.read(this.id, this.ints.subarray(start), length, start);
  }
}
