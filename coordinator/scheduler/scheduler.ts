import type {
  Chunk,
  ChunkResult,
  KvReport,
  StepPlan,
  StepResult,
} from "../../proto/generated/headshard/worker/v1/worker.ts";
import { LethalRequestError, type SpeculativeConfig, type TokenRequest, type TokenUpdate } from "../engine/engine.ts";
import type { GeometryOptions } from "./block-geometry.ts";
import type { BlockUsage } from "./block-ledger.ts";
import { preemptIdleBeam } from "./branches.ts";
import { addDrafts } from "./drafts.ts";
import type { KvSizes } from "./kv-meter.ts";
import type { TierLimits } from "./residency.ts";
import type { Running } from "./running.ts";
import { Seats } from "./seats.ts";
import { Sequence } from "./sequence.ts";
import { StepBudget } from "./step-budget.ts";
import { StepPlanner } from "./step-planner.ts";

export interface SchedulerLimits extends GeometryOptions {
  maxNumSeqs: number;
  poolBlocks: number;
  enablePrefixCaching: boolean;
  speculativeConfig?: SpeculativeConfig;
  sizes: KvSizes;
  tiers?: TierLimits;
  /** See `StepBudget`. Without it, all rows count alike. */
  evenDepth?: number;
}

export type RankReport = Pick<StepResult, "reports" | "lostSequences" | "crowdedSequences">;

export type SequenceEvent = { sequence: Sequence; update: TokenUpdate } | { sequence: Sequence; error: Error };

/** Before any is taken in, or a fault in one would lose the tokens of those before it. */
function checkAnswers(chunks: readonly Chunk[], results: readonly ChunkResult[], voided: ReadonlySet<number>): void {
  if (results.length !== chunks.length) {
    throw new Error(`a step of ${chunks.length} chunks was answered with ${results.length}`);
  }
  for (const [place, { sequenceId, scoreTargets, sample, draftCount }] of chunks.entries()) {
    const { tokens, notFinite } = results[place];
    const expected = scoreTargets.length + (sample ? 1 + draftCount : 0);
    if (tokens.length === expected || notFinite || voided.has(sequenceId)) continue;
    throw new Error(`a chunk was answered with ${tokens.length} of ${expected} tokens`);
  }
}

/** Decides every step, with no I/O and no clock. `plan` and `complete` alternate; the rest may come at any time. */
export class Scheduler {
  draftedTokens = 0;
  acceptedTokens = 0;
  private readonly seats: Seats;
  private inFlight?: StepPlan;

  constructor(private readonly limits: SchedulerLimits) {
    this.seats = new Seats(limits);
  }

  get preemptions(): number {
    return this.seats.preemptions;
  }

  get runningCount(): number {
    return this.seats.running.length;
  }

  get waitingCount(): number {
    return this.waiting.length;
  }

  get running(): Sequence[] {
    return this.seats.running.map(({ sequence }) => sequence);
  }

  get waiting(): readonly Sequence[] {
    return this.seats.waiting.all;
  }

  get blockUsage(): BlockUsage {
    return this.seats.ledger.usage;
  }

  rowsToStart(sequence: Sequence): number {
    return this.seats.rowsToStart(sequence);
  }

  add(request: TokenRequest): Sequence {
    const sequence = new Sequence(request, this.seats.geometry.blockTokens, this.limits.speculativeConfig);
    this.adopt(sequence);
    return sequence;
  }

  /** Queues a sequence, which may have begun elsewhere. Throws if it can never fit the pool. */
  adopt(sequence: Sequence): void {
    const { admission, waiting } = this.seats;
    admission.fit(sequence);
    if (sequence.hasStarted) waiting.putBack([sequence]);
    else waiting.add(sequence);
  }

  /** For a group that has died: what can go on elsewhere, in order, and the ends of those that cannot or need not. */
  evacuate(): { sequences: Sequence[]; events: SequenceEvent[] } {
    const { running } = this.seats;
    const inStep = this.inFlight ? running.filter(({ isPaused }) => !isPaused) : [];
    for (const { sequence, chunk } of inStep) {
      sequence.suspicion.blame(sequence.computed + (chunk?.tokens.length ?? 1), inStep.length === 1);
    }
    const events = this.takeCutShort();
    const sequences: Sequence[] = [];
    for (const { sequence, lastUpdate, cancelled } of running) {
      if (cancelled || sequence.awaitsChoice) continue;
      const { isProven, deaths } = sequence.suspicion;
      const cause = `workers died ${deaths} times at the same place in this request, so it is not tried again`;
      if (lastUpdate) events.push({ sequence, update: lastUpdate });
      else if (isProven) events.push({ sequence, error: new LethalRequestError(cause) });
      else sequences.push(sequence);
    }
    return { sequences: [...sequences, ...this.waiting], events };
  }

  /**
   * `count` says how many of a waiting sequence's first blocks Redis has. The sequence waits for that unless all are cached
   * here, and those that are cached only here are written there again.
   */
  async lookUp(sequence: Sequence, count: (hashes: string[]) => Promise<number | undefined>): Promise<void> {
    const { prefix, reusable } = this.seats.admission.localPrefix(sequence);
    const hashes = Array.from({ length: reusable }, (_, index) => sequence.hashes.at(index));
    if (prefix.length < reusable) sequence.remoteBlocks = "pending";
    const found = await count(hashes);
    sequence.remoteBlocks = found ?? 0;
    for (const hash of hashes.slice(found ?? reusable, prefix.length)) this.seats.ledger.republish(hash);
  }

  /** No event follows. Does nothing to a sequence that has ended. */
  cancel(sequence: Sequence): void {
    const { seats } = this;
    const place = seats.running.findIndex((entry) => entry.sequence === sequence);
    if (place < 0) {
      seats.waiting.remove(sequence);
      seats.cutShort.delete(sequence);
    } else if (this.inFlight) {
      seats.running[place].cancelled = true;
    } else {
      seats.close(seats.running.splice(place, 1)[0]);
    }
  }

  /** The next step, if there is anything to tell the workers. */
  plan(): StepPlan | undefined {
    if (this.inFlight) throw new Error("the last step has not completed");
    const { seats } = this;
    const { running, ledger, tierRules } = seats;
    const { speculativeConfig, maxNumBatchedTokens, evenDepth } = this.limits;
    tierRules?.beginStep(running, this.waiting);
    for (const entry of running) [entry.chunk, entry.acting] = [undefined, false];
    const streamsWait = running.some(({ sequence }) => sequence.isDecoding && !sequence.isBackground);
    const budget = new StepBudget(maxNumBatchedTokens, streamsWait ? evenDepth : undefined);
    const planner = new StepPlanner(seats, budget);
    planner.fill();
    preemptIdleBeam(seats, budget.rows);
    while (running.at(-1)?.isPaused && tierRules?.mustPreempt) seats.preemptLast();
    if (speculativeConfig) addDrafts(running, ledger, speculativeConfig, budget.rows, budget.left);
    const changes = ledger.takeChanges();
    if (running.length === 0 && changes.closeSequences.length === 0) return undefined;
    const { openSequences, acts, chunks } = planner;
    const isEmpty = [acts, chunks, openSequences, ...Object.values(changes)].every(({ length }) => length === 0);
    if (isEmpty && running.some(({ sequence }) => sequence.isHeld)) return undefined;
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
    const crowded = new Set(ranks.flatMap(({ crowdedSequences }) => crowdedSequences));
    const voided = new Set([...crowded, ...ranks.flatMap(({ lostSequences }) => lostSequences)]);
    checkAnswers(chunks, results, voided);
    this.inFlight = undefined;
    const reportsOf = new Map<number, KvReport[]>();
    for (const report of ranks.flatMap(({ reports }) => reports)) {
      reportsOf.set(report.sequenceId, [...(reportsOf.get(report.sequenceId) ?? []), report]);
    }
    const { seats } = this;
    const events = this.takeCutShort();
    const continuing: Running[] = [];
    const retrying: Sequence[] = [];
    let nextResult = 0;
    for (const entry of seats.running) {
      const { sequence, table, chunk, cancelled } = entry;
      const result = chunk && results[nextResult++];
      const isVoid = voided.has(table.sequenceId);
      if (isVoid || (result?.notFinite && chunk?.draftCount === 0)) {
        seats.ledger.discard(table);
        seats.admission.reconsider();
        if (cancelled) continue;
        const event = this.afterFailure(entry, isVoid, crowded.has(table.sequenceId));
        if (event) events.push(event);
        else retrying.push(sequence);
        continue;
      }
      const update = this.endTurn(entry, result, reportsOf.get(table.sequenceId) ?? []);
      if (chunk) sequence.suspicion.reach(sequence.computed);
      if (update && !cancelled) events.push({ sequence, update });
      if (update?.finish || cancelled) seats.close(entry);
      else continuing.push(entry);
    }
    seats.running = continuing;
    seats.waiting.putBack(retrying);
    return events;
  }

  private takeCutShort(): SequenceEvent[] {
    const events = Array.from(this.seats.cutShort, ([sequence, update]) => ({ sequence, update }));
    this.seats.cutShort.clear();
    return events;
  }

  private endTurn(entry: Running, result: ChunkResult | undefined, reports: KvReport[]): TokenUpdate | undefined {
    const { chunk } = entry;
    if (!chunk || !result) return entry.acting ? this.seats.turns.endAct(entry, reports) : undefined;
    const update = this.seats.turns.endChunk(entry, chunk, result, reports);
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
      ? this.seats.tierRules?.reasonToGiveUp(sequence, crowded)
      : new Error("the model's logits are not finite for this input");
    return error && { sequence, error };
  }
}
