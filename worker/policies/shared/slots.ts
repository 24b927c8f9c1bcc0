import type { PagePool } from "../../../kernels/device.ts";
import type { View } from "../../../kernels/view.ts";
import type { SequenceCache } from "../../kv/sequence-cache.ts";
import type { LoadContext } from "../../models/context.ts";
import type { Workbench } from "./workbench.ts";

/** Records reads and writes of one sequence's entries, whichever tier they are in. */
export class Slots {
  constructor(
    private readonly context: LoadContext,
    private readonly bench: Workbench,
    private readonly sequence: SequenceCache,
  ) {}

  read(pool: PagePool, slots: Int32Array, target: View): void {
    const { program, words } = this.bench;
    program.readSlots(slots.length, pool, words, this.need(pool, slots, false), target);
  }

  /** Returns where the slots' places on the device are among the words. */
  write(source: View, pool: PagePool, slots: Int32Array): number {
    const { program, words } = this.bench;
    const offset = this.need(pool, slots, true);
    program.writeSlots(slots.length, source, words, offset, pool);
    return offset;
  }

  private need(pool: PagePool, slots: Int32Array, written: boolean): number {
    const { sequence, bench } = this;
    const offset = bench.push(slots);
    this.context.cache.pager?.need([
      { sequence, pool, words: bench.words, offset, count: slots.length, bySlot: true, written },
    ]);
    return offset;
  }
}
