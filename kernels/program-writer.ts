import type { NativeDevice } from "./addon.ts";
import type { View } from "./view.ts";

type Mark = { at: number; work(): Promise<void> } | { read(): void };

/** Encodes operations as 32-bit words, for core/program_reader.h. A whole step then costs one native call. */
export class ProgramWriter {
  private words = new Int32Array(1024);
  private reals = new Float32Array(this.words.buffer);
  private length = 0;
  private readonly marks: Mark[] = [];
  private readonly codes: Map<string, number>;

  constructor(operations: readonly string[]) {
    this.codes = new Map(operations.map((name, code) => [name, code]));
  }

  /** `work` runs once the operations so far have, with the device idle. What it records comes before the rest. */
  pause(work: () => Promise<void>): void {
    this.marks.push({ at: this.length, work });
  }

  /** The same for reading results, but it does not stop the device: it waits for the next pause, or the end. */
  after(read: () => void): void {
    this.marks.push({ read });
  }

  submitTo(device: NativeDevice): Promise<void> {
    return this.marks.length === 0 ? this.flushTo(device) : this.runWithMarks(device, this.marks.splice(0));
  }

  private flushTo(device: NativeDevice): Promise<void> {
    const { length } = this;
    this.length = 0;
    return device.run(this.words, length);
  }

  private async runWithMarks(device: NativeDevice, marks: readonly Mark[]): Promise<void> {
    const whole = marks.some((mark) => "work" in mark) ? this.words.slice(0, this.length) : undefined;
    if (whole) this.length = 0;
    const reads: (() => void)[] = [];
    let done = 0;
    const runUpTo = async (end?: number) => {
      if (whole) this.appendWords(whole.subarray(done, end));
      if (this.length > 0 || !whole) await this.flushTo(device);
      for (const read of reads.splice(0)) read();
    };
    for (const mark of marks) {
      if ("read" in mark) {
        reads.push(mark.read);
      } else {
        await runUpTo(mark.at);
        done = mark.at;
        await mark.work();
      }
    }
    await runUpTo();
  }

  protected operation(name: string, rows: number): this {
    return this.int(this.codes.get(name) ?? -1).int(rows);
  }

  protected int(value: number): this {
    if (this.length === this.words.length) this.grow(2 * this.length);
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

  private appendWords(words: Int32Array): void {
    if (this.length + words.length > this.words.length) this.grow(2 * (this.length + words.length));
    this.words.set(words, this.length);
    this.length += words.length;
  }

  private grow(length: number): void {
    const grown = new Int32Array(length);
    grown.set(this.words);
    this.words = grown;
    this.reals = new Float32Array(grown.buffer);
  }
}
