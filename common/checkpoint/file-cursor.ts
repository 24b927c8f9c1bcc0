import { closeSync, constants, fstatSync, openSync, readSync } from "node:fs";
import { UserError } from "../errors.ts";
import { unreadable } from "../text-file.ts";

const WINDOW_BYTES = 1 << 18;

/** Reads forward through a file's header by way of one small buffer, and never past the file's end. */
export class FileCursor {
  position = 0;
  private window = Buffer.allocUnsafe(WINDOW_BYTES);
  private windowStart = 0;
  private windowEnd = 0;

  private constructor(
    readonly path: string,
    readonly size: number,
    private readonly descriptor: number,
  ) {}

  static over<T>(path: string, read: (cursor: FileCursor) => T): T {
    let descriptor: number;
    try {
      // Without O_NONBLOCK, opening a named pipe would wait for a writer.
      descriptor = openSync(path, constants.O_RDONLY | constants.O_NONBLOCK);
    } catch (error) {
      throw unreadable(path, error);
    }
    try {
      const status = fstatSync(descriptor);
      if (!status.isFile()) throw new UserError(`${path} is not a regular file`);
      return read(new FileCursor(path, status.size, descriptor));
    } finally {
      closeSync(descriptor);
    }
  }

  damaged(problem: string): UserError {
    return new UserError(`${this.path} is damaged: ${problem}`);
  }

  truncated(problem: string): UserError {
    return new UserError(
      `${this.path} is truncated or damaged: ${problem}, but the file has ${this.size} bytes. Download it again`,
    );
  }

  skip(count: number): void {
    this.position += count;
    if (this.position > this.size) throw this.truncated(`its header runs to byte ${this.position} or beyond`);
  }

  /** The file's first bytes, without moving. */
  opening(): Buffer {
    const bytes = Buffer.alloc(64);
    return bytes.subarray(0, readSync(this.descriptor, bytes, 0, bytes.length, 0));
  }

  /** Valid until the next read. */
  bytes(count: number): Buffer {
    const at = this.take(count);
    return this.window.subarray(at, at + count);
  }

  text(count: number): string {
    const at = this.take(count);
    return this.window.toString("utf8", at, at + count);
  }

  uint32(): number {
    const at = this.take(4);
    return this.window.readUInt32LE(at);
  }

  /** Inexact above 2^53, which is past every limit that it is compared with. */
  uint64(): number {
    const at = this.take(8);
    return this.window.readUInt32LE(at) + this.window.readUInt32LE(at + 4) * 2 ** 32;
  }

  /** Steps over values that each start with a 64-bit length. A vocabulary has so many that a call for each shows. */
  skipSized(count: number): void {
    let left = count;
    while (left > 0) {
      this.skip(this.uint64());
      const view = new DataView(this.window.buffer, this.window.byteOffset, this.windowEnd - this.windowStart);
      const last = view.byteLength - 8;
      const start = this.position - this.windowStart;
      let at = start;
      for (left--; left > 0 && at <= last && view.getUint32(at + 4) === 0; left--) at += 8 + view.getUint32(at, true);
      this.skip(at - start);
    }
  }

  /** Moves past `count` bytes and says where they lie in the window. */
  private take(count: number): number {
    const start = this.position;
    this.skip(count);
    if (start < this.windowStart || this.position > this.windowEnd) {
      if (count > this.window.length) this.window = Buffer.allocUnsafe(count);
      this.windowStart = start;
      this.windowEnd = start + readSync(this.descriptor, this.window, 0, this.window.length, start);
      if (this.windowEnd < this.position) throw this.damaged("it shrank while it was being read");
    }
    return start - this.windowStart;
  }
}
