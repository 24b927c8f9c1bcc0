import type { NativeDevice } from "./addon.ts";
import type { View } from "./view.ts";

/** Encodes operations as 32-bit words, for core/program_reader.h. A whole step then costs one native call. */
export class ProgramWriter {
  private words = new Int32Array(1024);
  private reals = new Float32Array(this.words.buffer);
  private length = 0;
  private readonly codes: Map<string, number>;

  constructor(operations: readonly string[]) {
    this.codes = new Map(operations.map((name, code) => [name, code]));
  }

  submitTo(device: NativeDevice): Promise<void> {
    const { length } = this;
    this.length = 0;
    return device.run(this.words, length);
  }

  protected operation(name: string, rows: number): this {
    return this.int(this.codes.get(name) ?? -1).int(rows);
  }

  protected int(value: number): this {
    if (this.length === this.words.length) {
      const grown = new Int32Array(2 * this.length);
      grown.set(this.words);
      this.words = grown;
      this.reals = new Float32Array(grown.buffer);
    }
    this.words[this.length++] = value;
    return this;
  }

  protected real(value: number): this {
    this.int(0);
    this.reals[this.length - 1] = value;
    return this;
  }

  protected view(view: View): this {
    this.int(view.buffer).int(view.offset);
    return this.int(view.rowStride).int(view.headStride).int(view.heads).int(view.width);
  }
}
