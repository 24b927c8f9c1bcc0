import type { RopeConfig } from "../../common/model/config.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";

/** RoPE. The angles are worked out once per step, for all the layers that use them. */
export class Rotary {
  /** Runs before the first layer. */
  readonly prepare?: Stage;
  /** Absent in a model without RoPE. */
  private readonly table?: View;
  private readonly interleaved: boolean;

  constructor({ device, workspace, shard }: LoadContext, rope: RopeConfig, group: number) {
    this.interleaved = rope.pairing === "interleaved";
    if (rope.frequencies[0].length === 0) return;
    const { start, count } = shard.cacheHeads;
    const own = rope.frequencies.length > 1 ? rope.frequencies.slice(start, start + count) : rope.frequencies;
    const frequencies = device.constant(Float32Array.from(own.flat())).splitHeads(own.length);
    const table = device.floats(workspace.rows, 2 * own.length * frequencies.width).splitHeads(own.length);
    this.table = table;
    this.prepare = (program, { rows, positions }) =>
      program.rotaryTable(rows, positions[group], frequencies, rope.amplitude, table);
  }

  rotate(...targets: View[]): Stage {
    return (program, { rows }) => {
      if (this.table) for (const heads of targets) program.rotate(rows, this.table, this.interleaved, heads);
    };
  }
}
