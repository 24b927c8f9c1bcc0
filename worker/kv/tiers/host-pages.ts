import { entryBytes } from "../../../common/model/entry-bytes.ts";
import type { Device, PagePool } from "../../../kernels/device.ts";

/** Pages in host memory, which both the device and JavaScript can reach. */
export class HostPages {
  pool: ReturnType<Device["hostPool"]>;
  readonly pageBytes: number;

  constructor(
    private readonly device: Device,
    private readonly like: PagePool,
    private count: number,
  ) {
    this.pageBytes = like.pageEntries * entryBytes(like.type, like.width);
    this.pool = this.allocate();
  }

  bytesOf(frame: number): Uint8Array {
    return new Uint8Array(this.pool.bytes, this.pool.byteOffset + frame * this.pageBytes, this.pageBytes);
  }

  /** Growing loses the contents, and no recorded operation may still use them. */
  reserve(count: number): void {
    if (count <= this.count) return;
    this.device.release(this.pool.buffer);
    this.count = Math.ceil(1.5 * count);
    this.pool = this.allocate();
  }

  private allocate(): HostPages["pool"] {
    const { type, pageEntries, width } = this.like;
    return this.device.hostPool(type, Math.max(this.count, 1), pageEntries, width);
  }
}
