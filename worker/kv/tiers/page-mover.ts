import type { Device, PagePool } from "../../../kernels/device.ts";
import type { IntBuffer } from "../../../kernels/int-buffer.ts";

/** Records copies of whole pages between pools. */
export class PageMover {
  private readonly pairs: IntBuffer;
  private length = 0;

  constructor(private readonly device: Device) {
    this.pairs = device.ints();
  }

  /** `pairs` alternate a source page and a target page. */
  copy(source: PagePool, pairs: readonly number[], target: PagePool): void {
    if (pairs.length === 0) return;
    this.pairs.reserve(this.length + pairs.length);
    this.pairs.ints.set(pairs, this.length);
    this.device.program.copyPages(pairs.length / 2, source, this.pairs, this.length, target);
    this.length += pairs.length;
  }

  /** Comes before the recorded copies run, and no other is recorded until they have. */
  seal(): void {
    if (this.length > 0) this.pairs.upload(this.length);
    this.length = 0;
  }

  async run(): Promise<void> {
    this.seal();
    await this.device.run();
  }
}
