import type {
  Act,
  Chunk,
  ChunkResult,
  KvReport,
  SequenceToOpen,
  StepPlan,
  StepResult,
} from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { SpeculativeConfig, TokenRequest, TokenUpdate } from "../engine/engine.ts";
import { Admission } from "./admission.ts";
import { BlockGeometry, type GeometryOptions } from "./block-geometry.ts";
import { BlockLedger, type BlockUsage } from "./block-ledger.ts";
import { addDrafts } from "./drafts.ts";
import type { KvSizes } from "./kv-meter.ts";
import { PolicyMessages } from "./policy-messages.ts";
import type { TierLimits } from "./residency.ts";
import { Running } from "./running.ts";
import { Sequence } from "./sequence.ts";
import { TierRules } from "./tier-rules.ts";
import { Turns } from "./turns.ts";

export interface SchedulerLimits extends GeometryOptions {
  maxNumSeqs: number;
  poolBlocks: number;
  enablePrefixCaching: boolean;
  speculativeConfig?: SpeculativeConfig;
  sizes: KvSizes;
  tiers?: TierLimits;
}

export type RankReport = Pick<StepResult, "reports" | "lostSequences" | "crowdedSequences">;

export type SequenceEvent = { sequence: Sequence; update: TokenUpdate } | { sequence: Sequence; error: Error };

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
  /** Both in order of arrival, but that a sequence which lost KV to a tier goes back to the head of the queue. */
  private running: Running[] = [];
  private readonly waiting: Sequence[] = [];
  private readonly admission: Admission;
  private readonly turns: Turns;
  private readonly tierRules?: TierRules;
  private readonly policyMessages = new PolicyMessages();
  private inFlight?: StepPlan;
  /** Replies that were whole when their sequences had to give way. */
  private readonly cutShort = new Map<Sequence, TokenUpdate>();

  constructor(private readonly limits: SchedulerLimits) {
    this.geometry = new BlockGeometry(limits);
    this.ledger = new BlockLedger(this.geometry, limits.poolBlocks, limits.tiers?.localBlocks);
    this.admission = new Admission(this.geometry, this.ledger, limits.enablePrefixCaching, limits.tiers?.layerBlocks);
    this.turns = new Turns(this.ledger, this.admission, limits.enablePrefixCaching);
    this.tierRules = limits.tiers && new TierRules(limits.tiers, this.geometry, this.ledger, this.admission);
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
    this.admission.fit(sequence);
    this.waiting.push(sequence);
    return sequence;
  }

  /**
   * `count` says how many of a waiting sequence's first blocks Redis has. The sequence waits for that unless all are cached
   * here, and those that are cached only here are written there again.
   */
  async lookUp(sequence: Sequence, count: (hashes: string[]) => Promise<number | undefined>): Promise<void> {
    const { prefix, reusable } = this.admission.localPrefix(sequence);
    const hashes = Array.from({ length: reusable }, (_, index) => sequence.hashes.at(index));
    if (prefix.length < reusable) sequence.remoteBlocks = "pending";
    const found = await count(hashes);
    sequence.remoteBlocks = found ?? 0;
    for (const hash of hashes.slice(found ?? reusable, prefix.length)) this.ledger.republish(hash);
  }

  /** No event follows. Does nothing to a sequence that has ended. */
  cancel(sequence: Sequence): void {
    const place = this.running.findIndex((entry) => entry.sequence === sequence);
    if (place < 0) {
      const queued = this.waiting.indexOf(sequence);
      if (queued >= 0) this.waiting.splice(queued, 1);
      this.cutShort.delete(sequence);
    } else if (this.inFlight) {
      this.running[place].cancelled = true;
    } else {
      this.close(this.running.splice(place, 1)[0]);
    }
  }

  /** The next step, if there is anything to tell the workers. */
  plan(): StepPlan | undefined {
    if (this.inFlight) throw new Error("the last step has not completed");
    const { running, limits, tierRules } = this;
    const chunks: Chunk[] = [];
    const acts: Act[] = [];
    const openSequences: SequenceToOpen[] = [];
    tierRules?.beginStep(running, this.waiting);
    for (const entry of running) [entry.chunk, entry.acting] = [undefined, false];
    let budget = limits.maxNumBatchedTokens;
    for (let place = 0; budget > 0; place++) {
      if (place === running.length) {
        const opening = this.admitNext();
        if (!opening) break;
        openSequences.push(opening);
      } else {
        const { sequence, spared } = running[place];
        if (tierRules && !tierRules.givesTurn(sequence, sequence.computed, spared, running)) break;
      }
      const turn = this.makeTurn(place, budget);
      if (!turn) break;
      if ("tokens" in turn) chunks.push(turn);
      else acts.push(turn);
      budget -= "tokens" in turn ? turn.tokens.length : 1;
    }
    while (running.at(-1)?.isPaused && tierRules?.mustPreempt) this.preemptYoungest();
    const { speculativeConfig, maxNumBatchedTokens } = limits;
    if (speculativeConfig) addDrafts(running, this.ledger, speculativeConfig, maxNumBatchedTokens - budget, budget);
    const changes = this.ledger.takeChanges();
    if (running.length === 0 && changes.closeSequences.length === 0) return undefined;
    const pauses = running
      .filter(({ isPaused }) => isPaused)
      .map(({ table, sequence }) => ({ sequenceId: table.sequenceId, position: sequence.computed }));
    this.inFlight = { ...changes, openSequences, pauses, acts, chunks };
    return this.inFlight;
  }

  /** `results` are rank 0's, and `ranks` what each has said besides. */
  complete(results: readonly ChunkResult[], ranks: readonly RankReport[] = []): SequenceEvent[] {
    const chunks = this.inFlight?.chunks;
    if (!chunks) throw new Error("no step is in flight");
    if (results.length !== chunks.length) {
      throw new Error(`a step of ${chunks.length} chunks was answered with ${results.length}`);
    }
    this.inFlight = undefined;
    const reportsOf = new Map<number, KvReport[]>();
    for (const report of ranks.flatMap(({ reports }) => reports)) {
      reportsOf.set(report.sequenceId, [...(reportsOf.get(report.sequenceId) ?? []), report]);
    }
    const crowded = new Set(ranks.flatMap(({ crowdedSequences }) => crowdedSequences));
    const lost = new Set(ranks.flatMap(({ lostSequences }) => lostSequences));
    const events: SequenceEvent[] = Array.from(this.cutShort, ([sequence, update]) => ({ sequence, update }));
    this.cutShort.clear();
    const continuing: Running[] = [];
    const retrying: Sequence[] = [];
    let nextResult = 0;
    for (const entry of this.running) {
      const { sequence, table, chunk, cancelled } = entry;
      const result = chunk && results[nextResult++];
      const isVoid = lost.has(table.sequenceId) || crowded.has(table.sequenceId);
      if (isVoid || (result?.notFinite && chunk?.draftCount === 0)) {
        this.ledger.discard(table);
        this.admission.reconsider();
        if (cancelled) continue;
        const event = this.afterFailure(entry, isVoid, crowded.has(table.sequenceId));
        if (event) events.push(event);
        else retrying.push(sequence);
        continue;
      }
      const update = this.endTurn(entry, result, reportsOf.get(table.sequenceId) ?? []);
      if (update && !cancelled) events.push({ sequence, update });
      if (update?.finish || cancelled) this.close(entry);
      else continuing.push(entry);
    }
    this.running = continuing;
    this.waiting.unshift(...retrying);
    return events;
  }

  /** Preempts younger sequences for the room that it needs. Nothing, if it had to give way itself. */
  private makeTurn(place: number, budget: number): Chunk | Act | undefined {
    const { running } = this;
    for (; place < running.length; this.preemptYoungest()) {
      // Each younger sequence is left one token. An act counts as one.
      const turn = this.turns.begin(running[place], budget - (running.length - 1 - place), running);
      if (turn) return turn;
    }
    return undefined;
  }

  private endTurn(entry: Running, result: ChunkResult | undefined, reports: KvReport[]): TokenUpdate | undefined {
    const { chunk } = entry;
    if (!chunk || !result) return entry.acting ? this.turns.endAct(entry, reports) : undefined;
    const update = this.turns.endChunk(entry, chunk, result, reports);
    this.draftedTokens += chunk.draftCount;
    if (update && chunk.draftCount > 0) this.acceptedTokens += update.tokens.length - 1;
    return update;
  }

  /** Nothing, if the sequence is to be computed again. */
  private afterFailure(
    { sequence, lastUpdate }: Running,
    lostKv: boolean,
    crowded: boolean,
  ): SequenceEvent | undefined {
    if (lastUpdate) return { sequence, update: lastUpdate };
    const error = lostKv
      ? this.tierRules?.reasonToGiveUp(sequence, crowded)
      : new Error("the model's logits are not finite for this input");
    return error && { sequence, error };
  }

  private admitNext(): SequenceToOpen | undefined {
    const { geometry, limits, ledger, running, tierRules } = this;
    const sequence = this.waiting.at(0);
    if (!sequence || running.length >= limits.maxNumSeqs) return undefined;
    tierRules?.beforeAdmitting(sequence, running);
    const offer = this.admission.offer(sequence, running);
    if (!offer) return undefined;
    const { prefix, end, spared, needed } = offer;
    const cachedLength = end * geometry.blockTokens;
    if (tierRules && !tierRules.givesTurn(sequence, cachedLength, spared, running, needed)) return undefined;
    this.waiting.shift();
    const table = ledger.open(sequence.hashes, prefix, end);
    running.push(new Running(sequence, table, spared, geometry, limits.sizes));
    return {
      ...sequence.open(table.sequenceId, ledger.blocksOf(table), cachedLength),
      ...this.policyMessages.of(sequence.request),
    };
  }

  /** The oldest sequence is never preempted, since it fits the pool alone. */
  private preemptYoungest(): void {
    const [youngest] = this.running.splice(-1);
    const { sequence, lastUpdate } = youngest;
    this.close(youngest);
    if (lastUpdate) this.cutShort.set(sequence, lastUpdate);
    else this.waiting.unshift(sequence);
    this.preemptions++;
  }

  private close({ table }: Running): void {
    this.ledger.close(table);
    this.admission.reconsider();
  }
}
