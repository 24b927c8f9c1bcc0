import type { RopeConfig } from "../../common/model/config.ts";
import type { Program } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { Batch, LoadContext } from "./context.ts";

/** RoPE. The angles are worked out once per step, for all the layers that use them. */
export class Rotary {
  private readonly frequencies: View;
  private readonly table: View;
  private readonly interleaved: boolean;

  constructor({ device, workspace }: LoadContext, rope: RopeConfig) {
    this.frequencies = device.constant(Float32Array.from(rope.frequencies));
    this.table = workspace.floats("rotary", 2 * rope.frequencies.length);
    this.interleaved = rope.pairing === "interleaved";
  }

  prepare(program: Program, batch: Batch): void {
    program.rotaryTable(batch.rows, batch.positions, this.frequencies, this.table);
  }

  rotate(program: Program, rows: number, heads: View): void {
    program.rotate(rows, this.table, this.interleaved, heads);
  }
}
