import type { NativeDevice } from "./addon.ts";
import { View } from "./view.ts";

/** Floats whose shape changes from use to use. It grows as needed and never shrinks. */
export class FloatBuffer {
  private readonly id: number;
  private length = 1;

  constructor(private readonly device: NativeDevice) {
    this.id = device.createBuffer("float32", this.length);
  }

  /** Growing loses the contents. */
  view(rows: number, width: number): View {
    if (rows * width > this.length) {
      this.length = Math.ceil(1.25 * rows * width);
      this.device.resizeBuffer(this.id, this.length);
    }
    return new View(this.id, 0, width, width);
  }
}
