import type { Device, PagePool } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { View } from "../../kernels/view.ts";

/** Activations for a full batch. Layers run one after another, so those that ask for the same name share memory. */
export class Workspace {
  private readonly made = new Map<string, unknown>();

  constructor(
    private readonly device: Device,
    readonly rows: number,
  ) {}

  floats(name: string, width: number): View {
    return this.once(`floats ${name} ${width}`, () => this.device.floats(this.rows, width));
  }

  /** The same memory as one run of columns, for a product to write, and as heads. */
  heads(name: string, count: number, width: number): { flat: View; heads: View } {
    const flat = this.floats(name, count * width);
    return { flat, heads: flat.splitHeads(count) };
  }

  pagedFloats(name: string, heads: number, width: number): { view: View; pool: PagePool } {
    return this.once(`paged ${name} ${heads} ${width}`, () => this.device.pagedFloats(this.rows, heads, width));
  }

  /** For what is not sized by the batch alone. Asking for more loses the contents. */
  scratch(name: string, rows: number, width: number): View {
    return this.once(`scratch ${name}`, () => this.device.floatBuffer()).view(rows, width);
  }

  zeros(width: number): View {
    return this.once(`zeros ${width}`, () => this.device.constant(new Float32Array(width)));
  }

  ints(name: string, width: number): IntBuffer {
    const buffer = this.once(`ints ${name}`, () => this.device.ints());
    buffer.reserve(this.rows * width);
    return buffer;
  }

  private once<T>(key: string, make: () => T): T {
    if (!this.made.has(key)) this.made.set(key, make());
    return this.made.get(key) as T;
  }
}
