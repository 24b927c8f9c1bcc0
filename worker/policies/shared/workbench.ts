import type { Device } from "../../../kernels/device.ts";
import type { FloatBuffer } from "../../../kernels/float-buffer.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";
import type { Program } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { PageDirectoryWriter } from "../../kv/page-directory.ts";

/** The device as a policy uses it between two forward passes: it records operations, runs them and reads the results. */
export class Workbench {
  readonly program: Program;
  /** Holds what `push` was given since the last run. */
  readonly indices: IntBuffer;
  private indexCount = 0;
  private readonly buffers = new Map<string, FloatBuffer>();

  constructor(
    private readonly device: Device,
    /** Empty after each run. */
    readonly directory: PageDirectoryWriter,
  ) {
    this.program = device.program;
    this.indices = device.ints();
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

  /** Returns where they start in `indices`. */
  push(values: ArrayLike<number>): number {
    this.indices.reserve(this.indexCount + values.length);
    this.indices.ints.set(values, this.indexCount);
    this.indexCount += values.length;
    return this.indexCount - values.length;
  }

  async run(): Promise<void> {
    this.indices.upload(this.indexCount);
    this.directory.upload();
    this.indexCount = 0;
    await this.device.run();
    this.directory.begin(0, 0);
  }

  /** The first `length` values of the view's buffer. */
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
