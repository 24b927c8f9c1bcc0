import type { Device } from "../../../kernels/device.ts";
import type { FloatBuffer } from "../../../kernels/float-buffer.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { Program } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import type { PageDirectoryWriter } from "../../kv/page-directory.ts";

/** The device as a policy uses it: it records operations and, between two forward passes, runs them itself. */
export class Workbench {
  readonly program: Program;
  /** The directory's, which also hold what `push` is given. */
  readonly words: IntBuffer;
  private readonly buffers = new Map<string, FloatBuffer>();

  constructor(
    private readonly device: Device,
    /** The step's own while a forward pass is recorded, and otherwise empty after each run. */
    readonly directory: PageDirectoryWriter,
  ) {
    this.program = device.program;
    this.words = directory.words;
  }

  /** The memory of a name is used again, and its contents last until a larger view is asked for. */
  floats(name: string, rows: number, width: number): View {
    const buffer = this.buffers.get(name) ?? this.device.floatBuffer();
    this.buffers.set(name, buffer);
    return buffer.view(rows, width);
  }

  /** Written at once, so before anything that is recorded and has not run. */
  upload(name: string, values: Float32Array, width = values.length): View {
    const view = this.floats(name, values.length / width, width);
    this.device.write(view, values);
    return view;
  }

  /** Records that they are set to zero. */
  cleared(name: string, rows: number, width: number): View {
    const view = this.floats(name, rows, width);
    this.program.copy(rows, this.zeros(view), view);
    return view;
  }

  zeros({ width, heads }: View): View {
    return new View(this.floats("zeros", 1, width).buffer, 0, 0, width, heads, 0);
  }

  /** Returns where they start in `words`. */
  push(values: ArrayLike<number>): number {
    return this.directory.push(values);
  }

  /** What operations that have run wrote there. */
  readWords(offset: number, count: number): Int32Array {
    this.words.download(count, offset);
    return this.words.ints.slice(offset, offset + count);
  }

  async run(): Promise<void> {
    this.directory.upload();
    await this.device.run();
    this.directory.begin(0, 0);
  }

  /** `length` values from the view's start. */
  read(view: View, length: number, target: Float32Array = new Float32Array(length)): Float32Array {
    const values = target.subarray(0, length);
    this.device.read(view, values);
    return values;
  }

  /** Every rank must call it, with as many values. */
  async sumOverRanks(values: Float32Array): Promise<Float32Array> {
    const view = this.upload("sums", values);
    this.program.allReduce(1, view);
    await this.run();
    return this.read(view, values.length);
  }
}
