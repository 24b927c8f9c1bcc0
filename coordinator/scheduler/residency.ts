import type { BlockGeometry } from "./block-geometry.ts";
import type { Sequence } from "./sequence.ts";

/** With offloading, the pool is all the tiers together, and these are its parts. */
export interface TierLimits {
  deviceBlocks: number;
  /** What the device and the host hold without Redis. */
  localBlocks: number;
  /** The blocks of a single layer that the device holds, when it holds nothing else. */
  layerBlocks: number;
  /** Bringing a sequence back from Redis costs less than computing it again. */
  swapsToRedis: boolean;
}

/**
 * Shares out the device in one step, oldest first. Every sequence could run by streaming its layers through, but then each
 * step would move all their KV. So one does at most, and the others run only if what they read stays on the device.
 */
export class Residency {
  private room: number;
  private layerRoom: number;
  private first = true;
  private streaming = false;

  constructor(
    private readonly geometry: BlockGeometry,
    { deviceBlocks, layerBlocks }: TierLimits,
  ) {
    this.room = deviceBlocks * geometry.fullCost;
    this.layerRoom = layerBlocks;
  }

  /** Until its next token the sequence holds at most `claim`: `blocks` in a full layer on average, and `longest` in any. */
  admits(sequence: Sequence, computed: number, claim: number, blocks: number, longest: number): boolean {
    const { geometry } = this;
    const entries = sequence.request.decode?.reading.entriesRead?.(sequence.knownLength);
    const unread = entries === undefined ? 0 : Math.max(0, blocks - geometry.blocksFor(entries) - 1);
    const decoding = claim - unread * geometry.costs[0];
    const need = computed < sequence.promptEnd ? claim : decoding;
    // A long prompt may stream beside others if it will not have to once it decodes.
    const streams = need > this.room;
    const fits = longest <= this.layerRoom && (!streams || (!this.streaming && decoding <= this.room));
    if (!fits && !this.first) return false;
    this.first = false;
    this.streaming ||= streams;
    this.room -= streams ? decoding : need;
    this.layerRoom -= longest;
    return true;
  }
}
