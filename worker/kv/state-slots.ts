import type { SequenceCache } from "./sequence-cache.ts";

/** Gives each open sequence a row in the layers' state. A model without state has none. */
export class StateSlots {
  readonly count: number;
  /** The last one back goes out first, so that memory which was never needed is never touched. */
  private readonly free: number[];

  constructor(
    maxSequences: number,
    private readonly slotBytes: number,
  ) {
    this.count = slotBytes > 0 ? maxSequences : 0;
    this.free = Array.from({ length: this.count }, (_, place) => this.count - 1 - place);
  }

  get bytes(): number {
    return this.count * this.slotBytes;
  }

  get usedBytes(): number {
    return (this.count - this.free.length) * this.slotBytes;
  }

  assign(sequence: SequenceCache): void {
    if (this.count === 0) return;
    if (sequence.position > 0) throw new Error("a sequence with state must start from its first token");
    const slot = this.free.pop();
    if (slot === undefined) throw new Error(`more than ${this.count} sequences are open`);
    sequence.slot = slot;
  }

  release({ slot }: SequenceCache): void {
    if (this.count > 0) this.free.push(slot);
  }
}
