import type { Chunk, KvReport } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { KvUsage } from "../engine/engine.ts";
import type { BlockGeometry } from "./block-geometry.ts";

export interface KvSizes {
  queryHeads: number;
  /** Of one block of each cache group, over all the ranks. */
  blockBytes: readonly number[];
  /** For a model whose own cache is not the measure: plain attention in each of its layers that has one. */
  plain?: { layers: number; blockBytes: number };
  /** The ranks count every sequence's reads, not only those with a policy. */
  countsReads?: boolean;
  /** What a sequence keeps beside its pages. */
  stateBytes?: number;
}

/** Adds up what the ranks count for one open sequence, and sets it against a dense one. */
export class KvMeter {
  /** In the first cache group. Only a sequence with a policy or an architecture is reported on; the ledger counts any other. */
  private heldBytes?: number;
  private prefillReads: number;
  private decodeReads = 0;
  private denseDecodeReads = 0;
  private valueRows = 0;
  private skippedValueRows = 0;

  /** The prompt is `promptEnd` tokens as computed, of which `added` are repeats that its policy made. */
  constructor(
    private readonly geometry: BlockGeometry,
    private readonly sizes: KvSizes,
    private readonly promptEnd: number,
    private readonly added: number,
    cachedLength: number,
  ) {
    this.prefillReads = this.denseReads(0, cachedLength);
  }

  /** An act has no chunk. */
  add(reports: readonly KvReport[], chunk?: Chunk): void {
    if (reports.length === 0) return;
    this.heldBytes = reports.reduce((sum, { heldBytes }) => sum + heldBytes, 0);
    if (!chunk || chunk.rectifies) return;
    const reads = reports.reduce((sum, { entriesRead }) => sum + entriesRead, 0);
    for (const { valueRows, skippedValueRows } of reports) {
      this.valueRows += valueRows ?? 0;
      this.skippedValueRows += skippedValueRows ?? 0;
    }
    if (chunk.position < this.promptEnd) {
      this.prefillReads += reads;
    } else {
      const start = chunk.position - this.added;
      this.decodeReads += reads;
      this.denseDecodeReads += this.denseReads(start, start + chunk.tokens.length);
    }
  }

  usage(computed: number): KvUsage {
    const { heldBytes, promptEnd, added } = this;
    const { plain, stateBytes = 0 } = this.sizes;
    const unedited = this.bytesFromGroup(0, computed - added);
    const denseBytes = plain ? plain.blockBytes * this.geometry.blocksFor(computed - added) : unedited;
    if (heldBytes === undefined)
      return { denseBytes, heldBytes: unedited, prefillReadFraction: 1, decodeReadFraction: 1 };
    return {
      denseBytes,
      // The ranks count before they drop rejected drafts.
      heldBytes: stateBytes + Math.min(heldBytes + this.bytesFromGroup(1, computed), this.bytesFromGroup(0, computed)),
      prefillReadFraction: this.prefillReads / this.denseReads(0, Math.min(computed, promptEnd) - added),
      decodeReadFraction: this.denseDecodeReads ? this.decodeReads / this.denseDecodeReads : 1,
      ...(this.valueRows > 0 && { skippedValueFraction: this.skippedValueRows / this.valueRows }),
    };
  }

  private bytesFromGroup(first: number, length: number): number {
    const { geometry } = this;
    const blocksOf = (group: number) =>
      group < first ? 0 : geometry.blocksFor(length) - geometry.firstBlock(group, length);
    return this.sizes.blockBytes.reduce((sum, bytes, group) => sum + bytes * blocksOf(group), 0);
  }

  private denseReads(start: number, end: number): number {
    const { queryHeads, plain } = this.sizes;
    const upTo = (length: number) =>
      plain ? (plain.layers * length * (length + 1)) / 2 : this.geometry.readsUpTo(length);
    return queryHeads * (upTo(end) - upTo(start));
  }
}
