import type { Chunk, ChunkResult, SequenceToOpen, StepPlan } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { SpeculativeConfig, TokenRequest, TokenUpdate } from "../engine/engine.ts";
import { BlockGeometry, type GeometryOptions } from "./block-geometry.ts";
import { BlockLedger, type BlockTable, type BlockUsage } from "./block-ledger.ts";
import { Sequence } from "./sequence.ts";

export interface SchedulerLimits extends GeometryOptions {
  maxNumSeqs: number;
  poolBlocks: number;
  enablePrefixCaching: boolean;
  speculativeConfig?: SpeculativeConfig;
}

export type SequenceEvent = { sequence: Sequence; update: TokenUpdate } | { sequence: Sequence; error: Error };

interface Running {
  sequence: Sequence;
  table: BlockTable;
  /** The step in flight may still fill blocks worth keeping, so the sequence closes when it ends. */
  cancelled: boolean;
}

/** A step of up to this many rows mostly waits for the weights. Past it every row costs, and a wrong draft is a loss. */
const CHEAP_ROWS = 8;

/**
 * Decides every step, first come first served, with no I/O and no clock. `plan` and `complete` alternate; `add` and
 * `cancel` may come at any time.
 */
export class Scheduler {
  preemptions = 0;
  draftedTokens = 0;
  acceptedTokens = 0;
  private readonly geometry: BlockGeometry;
  private readonly ledger: BlockLedger;
  /** Both in order of arrival; all running sequences are older than all waiting ones. */
  private running: Running[] = [];
  private readonly waiting: Sequence[] = [];
  /** One for each running sequence, in order. */
  private inFlight?: Chunk[];
  /** Saves walking the prefix of a sequence that did not fit, until a close, more room or its next block may help. */
  private refused?: { sequence: Sequence; needed: number; missingHash?: string };

  constructor(private readonly limits: SchedulerLimits) {
    this.geometry = new BlockGeometry(limits);
    this.ledger = new BlockLedger(this.geometry, limits.poolBlocks);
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
    const sequence = new Sequence(request, this.geometry.blockTokens, this.limits.speculativeConfig);
    if (request.prompt.length === 0 || this.geometry.peakCost(0, sequence.finalLength) > this.ledger.capacity) {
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
      if (sequence.computed + length > this.ledger.reach(table)) {
        this.preemptYoungest();
        continue;
      }
      this.ledger.resize(table, sequence.computed + length);
      chunks.push(sequence.nextChunk(table.sequenceId, length));
      budget -= length;
    }
    this.addDrafts(chunks, budget);
    const changes = this.ledger.takeChanges();
    if (chunks.length === 0 && changes.closeSequences.length === 0) return undefined;
    this.inFlight = chunks;
    return { ...changes, openSequences, chunks };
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
      const [chunk, result] = [chunks[place], results[place]];
      if (result.notFinite && chunk.draftCount === 0) {
        this.ledger.discard(table);
        this.refused = undefined;
        if (!cancelled) events.push({ sequence, error: new Error("the model's logits are not finite for this input") });
        continue;
      }
      // The fault may lie in a wrong draft, so the token is computed again without any.
      if (result.notFinite) sequence.stopDrafting();
      const update = result.notFinite ? undefined : sequence.advance(chunk, result);
      this.draftedTokens += chunk.draftCount;
      if (update && chunk.draftCount > 0) this.acceptedTokens += update.tokens.length - 1;
      // The ranks drop rejected drafts before the next step takes any page.
      this.ledger.resize(table, sequence.computed);
      if (this.limits.enablePrefixCaching) this.ledger.share(table, sequence.computed);
      this.ledger.slideWindows(table, sequence.computed);
      if (update && !cancelled) events.push({ sequence, update });
      if (update?.finish || cancelled) this.close(entry);
      else continuing.push(entry);
    }
    this.running = continuing;
    return events;
  }

  /** Drafts come last, and share out only the budget and the blocks that the step has left over. */
  private addDrafts(chunks: Chunk[], budget: number): void {
    const { speculativeConfig, maxNumBatchedTokens } = this.limits;
    if (!speculativeConfig) return;
    const mostRows = Math.max(CHEAP_ROWS, 1 + speculativeConfig.numSpeculativeTokens);
    const rows = maxNumBatchedTokens - budget;
    let spareRows = rows < CHEAP_ROWS ? Math.min(budget, mostRows - rows) : 0;
    for (let place = 0; place < chunks.length && spareRows > 0; place++) {
      const chunk = chunks[place];
      if (!chunk.sample || chunk.tokens.length > 1) continue;
      const { sequence, table } = this.running[place];
      const share = Math.ceil(spareRows / (chunks.length - place));
      const drafts = sequence.draft(Math.min(share, this.ledger.reach(table) - sequence.knownLength));
      this.ledger.resize(table, sequence.knownLength + drafts.length);
      chunk.tokens.push(...drafts);
      chunk.draftCount = drafts.length;
      spareRows -= drafts.length;
    }
  }

  private admitNext(): SequenceToOpen | undefined {
    const { geometry, ledger } = this;
    const sequence = this.waiting.at(0);
    if (!sequence || this.running.length >= this.limits.maxNumSeqs) return undefined;
    const room = this.unpromised();
    if (this.isStillRefused(sequence, room)) return undefined;
    const reusable = this.limits.enablePrefixCaching ? geometry.fullBlocksIn(sequence.reusableLength) : 0;
    const prefix = ledger.index.longestPrefix(sequence.hashes, reusable);
    const cachedLength = prefix.length * geometry.blockTokens;
    // A block that others hold is had for nothing, unless a window passes it and needs another in its place.
    const saved = prefix.blocks
      .flat()
      .filter(({ holders, group, index }) => holders > 0 && index >= geometry.firstBlock(group, sequence.knownLength))
      .reduce((sum, { group }) => sum + geometry.costs[group], 0);
    const needed = this.claimOf(sequence, cachedLength) - saved;
    if (needed > room) {
      const missingHash = prefix.length < reusable ? sequence.hashes.at(prefix.length) : undefined;
      this.refused = { sequence, needed, missingHash };
      return undefined;
    }
    this.waiting.shift();
    const table = ledger.open(sequence.hashes, prefix);
    this.running.push({ sequence, table, cancelled: false });
    const blockIds = prefix.blocks.map((blocks) => blocks.map((block) => block.id));
    return sequence.open(table.sequenceId, blockIds, cachedLength);
  }

  private isStillRefused(sequence: Sequence, room: number): boolean {
    if (this.refused?.sequence !== sequence || this.refused.needed <= room) return false;
    return this.refused.missingHash === undefined || !this.ledger.index.hasInEveryGroup(this.refused.missingHash);
  }

  /** What is available beyond the claims of the running sequences. */
  private unpromised(): number {
    return this.running.reduce(
      (room, { sequence, table }) => room - this.claimOf(sequence, sequence.computed) + this.ledger.costOf(table),
      this.ledger.available,
    );
  }

  /** The peak over all known tokens and a block to grow into, so that the next few steps do not undo an admission. */
  private claimOf({ knownLength, finalLength }: Sequence, computed: number): number {
    const end = Math.min(knownLength + this.geometry.blockTokens, finalLength);
    return this.geometry.peakCost(computed, end, knownLength - computed);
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
}
