import type { Chunk, ChunkResult, SequenceToOpen, StepPlan } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { TokenRequest, TokenUpdate } from "../engine/engine.ts";
import { BlockLedger, type BlockTable, type BlockUsage } from "./block-ledger.ts";
import { Sequence } from "./sequence.ts";

export interface SchedulerLimits {
  maxNumSeqs: number;
  maxNumBatchedTokens: number;
  blockSize: number;
  poolBlocks: number;
  enablePrefixCaching: boolean;
}

export type SequenceEvent = { sequence: Sequence; update: TokenUpdate } | { sequence: Sequence; error: Error };

interface Running {
  sequence: Sequence;
  table: BlockTable;
  /** The step in flight may still fill blocks worth keeping, so the sequence closes when it ends. */
  cancelled: boolean;
}

/**
 * Decides every step, first come first served, with no I/O and no clock. `plan` and `complete` alternate; `add` and
 * `cancel` may come at any time.
 */
export class Scheduler {
  preemptions = 0;
  private readonly ledger: BlockLedger;
  /** Both in order of arrival; all running sequences are older than all waiting ones. */
  private running: Running[] = [];
  private readonly waiting: Sequence[] = [];
  /** One for each running sequence, in order. */
  private inFlight?: Chunk[];
  /** Saves walking the prefix of a sequence that did not fit, until a close or its next block changes the answer. */
  private refused?: { sequence: Sequence; missingHash?: string };

  constructor(private readonly limits: SchedulerLimits) {
    this.ledger = new BlockLedger(limits.poolBlocks);
  }

  get runningCount(): number {
    return this.running.length;
  }

  get waitingCount(): number {
    return this.waiting.length;
  }

  get blockUsage(): BlockUsage {
    return this.ledger.usage;
  }

  add(request: TokenRequest): Sequence {
    const sequence = new Sequence(request, this.limits.blockSize);
    if (request.prompt.length === 0 || this.blocksFor(sequence.finalLength) > this.limits.poolBlocks) {
      throw new RangeError("a request must have a prompt and fit the KV pool");
    }
    this.waiting.push(sequence);
    return sequence;
  }

  /** No event follows. Does nothing to a sequence that has ended. */
  cancel(sequence: Sequence): void {
    const place = this.running.findIndex((entry) => entry.sequence === sequence);
    if (place < 0) {
      const queued = this.waiting.indexOf(sequence);
      if (queued >= 0) this.waiting.splice(queued, 1);
    } else if (this.inFlight) {
      this.running[place].cancelled = true;
    } else {
      this.close(this.running.splice(place, 1)[0]);
    }
  }

  /** The next step, if there is anything to tell the workers. A plan without chunks leaves nothing open. */
  plan(): StepPlan | undefined {
    if (this.inFlight) throw new Error("the last step has not completed");
    const chunks: Chunk[] = [];
    const openSequences: SequenceToOpen[] = [];
    // Admission needs budget left over, so only the youngest can be amid its prefill and all others get their token.
    let budget = this.limits.maxNumBatchedTokens;
    while (budget > 0) {
      if (chunks.length === this.running.length) {
        const opening = this.admitNext();
        if (!opening) break;
        openSequences.push(opening);
      }
      const { sequence, table } = this.running[chunks.length];
      const length = Math.min(budget, sequence.knownLength - sequence.computed);
      const size = this.blocksFor(sequence.computed + length);
      if (size - table.size > this.ledger.available) {
        this.preemptYoungest();
        continue;
      }
      this.ledger.grow(table, size);
      chunks.push(sequence.nextChunk(table.sequenceId, length));
      budget -= length;
    }
    const changes = this.ledger.takeChanges();
    if (chunks.length === 0 && changes.closeSequences.length === 0) return undefined;
    this.inFlight = chunks;
    return { ...changes, releaseBlocks: [], openSequences, chunks };
  }

  complete(results: readonly ChunkResult[]): SequenceEvent[] {
    const chunks = this.inFlight;
    if (!chunks) throw new Error("no step is in flight");
    if (results.length !== chunks.length) {
      throw new Error(`a step of ${chunks.length} chunks was answered with ${results.length}`);
    }
    this.inFlight = undefined;
    const events: SequenceEvent[] = [];
    const continuing: Running[] = [];
    for (const [place, entry] of this.running.entries()) {
      const { sequence, table, cancelled } = entry;
      if (results[place].notFinite) {
        this.ledger.discard(table);
        this.refused = undefined;
        if (!cancelled) events.push({ sequence, error: new Error("the model's logits are not finite for this input") });
        continue;
      }
      const update = sequence.advance(chunks[place], results[place]);
      if (this.limits.enablePrefixCaching) this.ledger.share(table, this.fullBlocksIn(sequence.computed));
      if (update && !cancelled) events.push({ sequence, update });
      if (update?.finish || cancelled) this.close(entry);
      else continuing.push(entry);
    }
    this.running = continuing;
    return events;
  }

  private admitNext(): SequenceToOpen | undefined {
    const sequence = this.waiting.at(0);
    if (!sequence || this.running.length >= this.limits.maxNumSeqs || this.isStillRefused(sequence)) return undefined;
    const reusable = this.limits.enablePrefixCaching ? this.fullBlocksIn(sequence.reusableLength) : 0;
    const prefix = this.ledger.findPrefix(sequence.hashes, reusable);
    const needed = this.claimOf(sequence) - prefix.filter((block) => block.holders > 0).length;
    const promised = this.running.reduce((sum, entry) => sum + this.claimOf(entry.sequence) - entry.table.size, 0);
    if (needed + promised > this.ledger.available) {
      const missingHash = prefix.length < reusable ? sequence.hashes.at(prefix.length) : undefined;
      this.refused = { sequence, missingHash };
      return undefined;
    }
    this.waiting.shift();
    const table = this.ledger.open(sequence.hashes, prefix);
    this.running.push({ sequence, table, cancelled: false });
    const blockIds = prefix.map((block) => block.id);
    return sequence.open(table.sequenceId, blockIds, prefix.length * this.limits.blockSize);
  }

  private isStillRefused(sequence: Sequence): boolean {
    if (this.refused?.sequence !== sequence) return false;
    return this.refused.missingHash === undefined || !this.ledger.has(this.refused.missingHash);
  }

  /** All known tokens and a block to grow into, so that an admission is not undone by the next few steps. */
  private claimOf(sequence: Sequence): number {
    return Math.min(this.blocksFor(sequence.knownLength) + 1, this.blocksFor(sequence.finalLength));
  }

  /** The oldest sequence is never preempted, since it fits the pool alone. */
  private preemptYoungest(): void {
    const [youngest] = this.running.splice(-1);
    this.close(youngest);
    this.waiting.unshift(youngest.sequence);
    this.preemptions++;
  }

  private close({ table }: Running): void {
    this.ledger.close(table);
    this.refused = undefined;
  }

  private blocksFor(tokens: number): number {
    return Math.ceil(tokens / this.limits.blockSize);
  }

  private fullBlocksIn(tokens: number): number {
    return Math.floor(tokens / this.limits.blockSize);
  }
}
