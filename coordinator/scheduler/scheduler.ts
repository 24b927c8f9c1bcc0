import type {
  Act,
  Chunk,
  ChunkResult,
  KvReport,
  RetentionPolicy,
  SequenceToOpen,
  StepPlan,
} from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { RetentionRequest, SpeculativeConfig, TokenRequest, TokenUpdate } from "../engine/engine.ts";
import { Admission } from "./admission.ts";
import { BlockGeometry, type GeometryOptions } from "./block-geometry.ts";
import { BlockLedger, type BlockUsage } from "./block-ledger.ts";
import type { KvSizes } from "./kv-meter.ts";
import { Running } from "./running.ts";
import { Sequence } from "./sequence.ts";

export interface SchedulerLimits extends GeometryOptions {
  maxNumSeqs: number;
  poolBlocks: number;
  enablePrefixCaching: boolean;
  speculativeConfig?: SpeculativeConfig;
  sizes: KvSizes;
}

export type SequenceEvent = { sequence: Sequence; update: TokenUpdate } | { sequence: Sequence; error: Error };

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
  private readonly admission: Admission;
  /** The policies whose artifacts the ranks have. */
  private readonly artifactsSent = new Set<string>();
  private inFlight?: StepPlan;
  /** Replies that were whole when their sequences had to give way. */
  private readonly cutShort = new Map<Sequence, TokenUpdate>();

  constructor(private readonly limits: SchedulerLimits) {
    this.geometry = new BlockGeometry(limits);
    this.ledger = new BlockLedger(this.geometry, limits.poolBlocks);
    this.admission = new Admission(this.geometry, this.ledger, limits.enablePrefixCaching);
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

  /** The next step, if there is anything to tell the workers. A plan without chunks or acts leaves nothing open. */
  plan(): StepPlan | undefined {
    if (this.inFlight) throw new Error("the last step has not completed");
    const chunks: Chunk[] = [];
    const acts: Act[] = [];
    const openSequences: SequenceToOpen[] = [];
    let budget = this.limits.maxNumBatchedTokens;
    for (let place = 0; budget > 0; place = chunks.length + acts.length) {
      if (place === this.running.length) {
        const opening = this.admitNext();
        if (!opening) break;
        openSequences.push(opening);
      }
      const entry = this.running[place];
      const { sequence, table, retention } = entry;
      // Each younger sequence is left one token. An act counts as one.
      const share = budget - (this.running.length - 1 - place);
      const length = Math.min(share, Math.min(sequence.knownLength, entry.limit) - sequence.computed);
      if (retention && entry.mustAct && this.makeRoomToAct(entry)) {
        entry.chunk = undefined;
        acts.push(retention.act(table.sequenceId));
        budget--;
      } else if (!entry.mustAct && sequence.computed + length <= this.ledger.reach(table)) {
        this.ledger.resize(table, sequence.computed + length);
        chunks.push(entry.planChunk(length));
        budget -= length;
      } else {
        this.preemptYoungest();
      }
    }
    this.addDrafts(budget);
    const changes = this.ledger.takeChanges();
    if (this.running.length === 0 && changes.closeSequences.length === 0) return undefined;
    this.inFlight = { ...changes, openSequences, acts, chunks };
    return this.inFlight;
  }

  /** `results` are rank 0's, and `reports` those of all ranks. */
  complete(results: readonly ChunkResult[], reports: readonly KvReport[] = []): SequenceEvent[] {
    const chunks = this.inFlight?.chunks;
    if (!chunks) throw new Error("no step is in flight");
    if (results.length !== chunks.length) {
      throw new Error(`a step of ${chunks.length} chunks was answered with ${results.length}`);
    }
    this.inFlight = undefined;
    const reportsOf = new Map<number, KvReport[]>();
    for (const report of reports)
      reportsOf.set(report.sequenceId, [...(reportsOf.get(report.sequenceId) ?? []), report]);
    const events: SequenceEvent[] = Array.from(this.cutShort, ([sequence, update]) => ({ sequence, update }));
    this.cutShort.clear();
    const continuing: Running[] = [];
    let nextResult = 0;
    for (const entry of this.running) {
      const { sequence, table, chunk, cancelled } = entry;
      const own = reportsOf.get(table.sequenceId) ?? [];
      const result = chunk && results[nextResult++];
      if (result?.notFinite && chunk?.draftCount === 0) {
        this.ledger.discard(table);
        this.admission.reconsider();
        if (!cancelled) events.push({ sequence, error: new Error("the model's logits are not finite for this input") });
        continue;
      }
      const update = chunk && result ? this.endChunk(entry, chunk, result, own) : this.endAct(entry, own);
      if (update && !cancelled) events.push({ sequence, update });
      if (update?.finish || cancelled) this.close(entry);
      else continuing.push(entry);
    }
    this.running = continuing;
    return events;
  }

  private endChunk(entry: Running, chunk: Chunk, result: ChunkResult, reports: KvReport[]): TokenUpdate | undefined {
    const { sequence, table } = entry;
    // The fault may lie in a wrong draft, so the token is computed again without any.
    if (result.notFinite) sequence.stopDrafting();
    const update = result.notFinite ? undefined : entry.endChunk(chunk, result, reports);
    this.draftedTokens += chunk.draftCount;
    if (update && chunk.draftCount > 0) this.acceptedTokens += update.tokens.length - 1;
    // The ranks drop rejected drafts before the next step takes any page.
    this.ledger.resize(table, sequence.computed);
    const denseUntil = sequence.request.retention?.schedule.denseUntil ?? sequence.computed;
    if (this.limits.enablePrefixCaching) this.ledger.share(table, Math.min(sequence.computed, denseUntil));
    this.ledger.slideWindows(table, sequence.computed);
    return update;
  }

  private endAct(entry: Running, reports: KvReport[]): TokenUpdate | undefined {
    if (entry.retention?.stop?.kept !== undefined) {
      this.ledger.endEdit(entry.table, Math.max(...reports.map(({ heldBlocks }) => heldBlocks)));
    }
    return entry.endAct(reports);
  }

  /** The dense blocks stay cached if there is room to copy out of them, and are otherwise edited in place. */
  private makeRoomToAct({ table, retention }: Running): boolean {
    const { ledger } = this;
    const kept = retention?.stop?.kept;
    if (kept === undefined || table.edited) return true;
    if (ledger.copyCost(table, kept) > this.admission.unpromised(this.running)) ledger.reclaim(table);
    const cost = ledger.copyCost(table, kept);
    if (cost > ledger.available) return false;
    ledger.beginEdit(table, cost);
    return true;
  }

  /** Drafts come last, and share out only the budget and the blocks that the step has left over. */
  private addDrafts(budget: number): void {
    const { speculativeConfig, maxNumBatchedTokens } = this.limits;
    if (!speculativeConfig) return;
    const mostRows = Math.max(CHEAP_ROWS, 1 + speculativeConfig.numSpeculativeTokens);
    const rows = maxNumBatchedTokens - budget;
    let spareRows = rows < CHEAP_ROWS ? Math.min(budget, mostRows - rows) : 0;
    for (let place = 0; place < this.running.length && spareRows > 0; place++) {
      const { sequence, table, chunk, limit } = this.running[place];
      if (!chunk?.sample || chunk.tokens.length > 1) continue;
      const share = Math.ceil(spareRows / (this.running.length - place));
      const drafts = sequence.draft(Math.min(share, Math.min(this.ledger.reach(table), limit) - sequence.knownLength));
      this.ledger.resize(table, sequence.knownLength + drafts.length);
      chunk.tokens.push(...drafts);
      chunk.draftCount = drafts.length;
      spareRows -= drafts.length;
    }
  }

  private admitNext(): SequenceToOpen | undefined {
    const { geometry, limits } = this;
    const sequence = this.waiting.at(0);
    const offer = sequence && this.running.length < limits.maxNumSeqs && this.admission.offer(sequence, this.running);
    if (!offer) return undefined;
    this.waiting.shift();
    const { prefix, spared } = offer;
    const table = this.ledger.open(sequence.hashes, prefix);
    this.running.push(new Running(sequence, table, spared, geometry, limits.sizes));
    const blockIds = prefix.blocks.map((blocks) => blocks.map((block) => block.id));
    const opening = sequence.open(table.sequenceId, blockIds, prefix.length * geometry.blockTokens);
    const { retention } = sequence.request;
    return retention ? { ...opening, retention: this.policyForRanks(retention) } : opening;
  }

  private policyForRanks({ name, schedule, reportKept = false }: RetentionRequest): RetentionPolicy {
    const artifact = schedule.artifact && !this.artifactsSent.has(name) ? JSON.stringify(schedule.artifact) : "";
    this.artifactsSent.add(name);
    return { name, settings: JSON.stringify(schedule.settings), artifact, reportKept };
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
