import type { Device } from "../../../kernels/device.ts";
import type { FloatBuffer } from "../../../kernels/float-buffer.ts";
import type { Program } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { Positions } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import type { Watch } from "./retainer.ts";
import type { Workbench } from "./workbench.ts";

/** Lends buffers by size, so that a prompt's large one does not end up with a sequence that is decoding. */
export class RecordingBuffers {
  private readonly idle = new Map<number, FloatBuffer[]>();

  constructor(private readonly device: Device) {}

  borrow(length: number): { buffer: FloatBuffer; giveBack(): void } {
    const size = Math.ceil(Math.log2(length));
    const idle = this.idle.get(size) ?? [];
    this.idle.set(size, idle);
    const buffer = idle.pop() ?? this.device.floatBuffer();
    return { buffer, giveBack: () => idle.push(buffer) };
  }
}

/** What a policy's watch has taken from the rows before its next stop. */
export class Recording {
  readonly release: () => void;
  /** By layer. */
  readonly views = new Map<number, View>();
  private readonly whole: View;

  constructor(
    private readonly watch: Watch,
    readonly positions: Positions,
    layers: readonly number[],
    buffers: RecordingBuffers,
  ) {
    const watched = layers.filter((layer) => watch.width(layer) > 0);
    const width = watched.reduce((sum, layer) => sum + watch.width(layer), 0);
    const { buffer, giveBack } = buffers.borrow(positions.count * width);
    this.release = giveBack;
    this.whole = buffer.view(positions.count, width);
    let start = 0;
    for (const layer of watched) {
      this.views.set(layer, this.whole.columns(start, watch.width(layer)));
      start += watch.width(layer);
    }
  }

  /** Brings it all to the host, to be taken a column at a time. */
  read(bench: Workbench): (layer: number, column: number) => Float32Array {
    const { whole, positions, views } = this;
    const values = bench.read(whole, positions.count * whole.width);
    return (layer, column) => {
      const start = (views.get(layer)?.offset ?? 0) + column;
      return new Float32Array(positions.count).map((_, row) => values[row * whole.width + start]);
    };
  }

  /** For `rows` rows of the batch from `firstRow`, whose tokens start at `position`. Nothing if none is watched. */
  recorder(position: number, firstRow: number, rows: number): ((program: Program, layer: number) => void) | undefined {
    const skipped = Math.max(0, this.positions.start - position);
    if (skipped >= rows) return undefined;
    return (program, layer) => {
      const target = this.views.get(layer)?.fromRow(position + skipped - this.positions.start);
      if (target) this.watch.record(program, layer, firstRow + skipped, rows - skipped, target);
    };
  }
}
