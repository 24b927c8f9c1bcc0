import { UserError } from "../../common/errors.ts";
import type { BlockGeometry } from "./block-geometry.ts";
import type { BlockLedger } from "./block-ledger.ts";
import type { Prefix } from "./prefix-index.ts";

import { sparedAtPeak } from "./retention-run.ts";
import type { Running } from "./running.ts";
import type { Sequence } from "./sequence.ts";

/** Says whether the pool has room for a sequence, by the most that each will really hold. */
export class Admission {
  /** Saves walking the prefix of a sequence that did not fit, until a close, more room or its next block may help. */
  private refused?: { sequence: Sequence; needed: number; missingHash?: string };

  constructor(
    private readonly geometry: BlockGeometry,
    private readonly ledger: BlockLedger,
    private readonly prefixCaching: boolean,
    /** The most blocks that one layer may have. */
    private readonly layerBlocks = Number.POSITIVE_INFINITY,
  ) {}

  /** Throws unless the sequence fits the pool alone, which is why the oldest is never preempted. */
  fit(sequence: Sequence): void {
    const { geometry, ledger } = this;
    const { prompt, retention, openEnded } = sequence.request;
    const fitsWhole =
      geometry.peakCost(0, sequence.finalLength) <= ledger.capacity &&
      geometry.blocksFor(sequence.finalLength) <= this.layerBlocks;
    // Walking a policy's stops through a long reply would hold up the event loop.
    if (prompt.length > 0 && fitsWhole) return;
    const excessTokens = () => {
      const { finalLength } = sequence;
      const longestLayer = geometry.blocksFor(finalLength) - this.sparedOnWayTo(sequence, finalLength);
      const overPool = Math.ceil((this.peakOf(sequence) - ledger.capacity) / geometry.costs[0]);
      return Math.max(overPool, longestLayer - this.layerBlocks) * geometry.blockTokens;
    };
    const excess = excessTokens();
    if (prompt.length > 0 && excess <= 0) return;
    const { maxTokens, tokens, promptLength } = sequence;
    if (openEnded) sequence.maxTokens = Math.max(tokens.length - promptLength + 1, maxTokens - excess);
    const remaining = excessTokens();
    if (prompt.length > 0 && remaining <= 0) return;
    // Another replica may hold all of it.
    sequence.maxTokens = maxTokens;
    if (!retention) throw new RangeError("a request must have a prompt and fit the KV pool");
    throw new UserError(
      `at its peak ${retention.name} would hold ${remaining} tokens more than the KV pool; lower its budget, its chunk or max_tokens, or raise --kv-cache-memory-bytes`,
    );
  }

  peakOf(sequence: Sequence): number {
    const { geometry } = this;
    return (
      geometry.peakCost(0, sequence.finalLength) -
      this.sparedOnWayTo(sequence, sequence.finalLength) * geometry.costs[0]
    );
  }

  /** The prefix that the ranks have, and how many blocks the sequence could use. */
  localPrefix(sequence: Sequence): { prefix: Prefix; reusable: number } {
    const reusable = this.prefixCaching ? this.geometry.fullBlocksIn(sequence.reusableLength) : 0;
    return { prefix: this.ledger.index.longestPrefix(sequence.hashes, reusable), reusable };
  }

  /** What a sequence would start from, if it can start now. */
  offer(
    sequence: Sequence,
    running: readonly Running[],
  ): { prefix: Prefix; end: number; spared: number; needed: number } | undefined {
    const { geometry } = this;
    const { retention } = sequence.request;
    if (sequence.remoteBlocks === "pending") return undefined;
    const room = this.unpromised(running);
    if (this.isStillRefused(sequence, room)) return undefined;
    const { prefix, reusable } = this.localPrefix(sequence);
    const end = Math.max(prefix.length, Math.min(sequence.remoteBlocks, reusable));
    // A block that others hold is had for nothing, unless a window passes it or a policy copies it.
    const saved = (retention ? [] : prefix.blocks.flat())
      .filter(({ holders, group, index }) => holders > 0 && index >= geometry.firstBlock(group, sequence.knownLength))
      .reduce((sum, { group }) => sum + geometry.costs[group], 0);
    const spared = this.sparedOnWayTo(sequence, this.horizonOf(sequence));
    const needed = this.claimOf(sequence, end * geometry.blockTokens, spared) - saved;
    if (needed <= room) return { prefix, end, spared, needed };
    const missingHash = prefix.length < reusable ? sequence.hashes.at(prefix.length) : undefined;
    this.refused = { sequence, needed, missingHash };
    return undefined;
  }

  /** A sequence has closed, which may change what another needs. */
  reconsider(): void {
    this.refused = undefined;
  }

  /** What is available beyond the claims of the running sequences. */
  unpromised(running: readonly Running[]): number {
    return running.reduce((room, { sequence, table, spared }) => {
      const claim = this.claimOf(sequence, sequence.computed, spared);
      return room - Math.max(0, claim - this.ledger.costOf(table));
    }, this.ledger.available);
  }

  private isStillRefused(sequence: Sequence, room: number): boolean {
    if (this.refused?.sequence !== sequence || this.refused.needed <= room) return false;
    return this.refused.missingHash === undefined || !this.ledger.index.hasInEveryGroup(this.refused.missingHash);
  }

  private sparedOnWayTo({ request }: Sequence, end: number): number {
    return request.retention ? sparedAtPeak(request.retention, this.geometry, end) : 0;
  }

  /** All known tokens and a block to grow into, so that the next few steps do not undo an admission. */
  horizonOf({ knownLength, finalLength }: Sequence): number {
    return Math.min(knownLength + this.geometry.blockTokens, finalLength);
  }

  claimOf(sequence: Sequence, computed: number, spared: number): number {
    const peak = this.geometry.peakCost(computed, this.horizonOf(sequence), sequence.knownLength - computed);
    return peak - spared * this.geometry.costs[0];
  }
}
