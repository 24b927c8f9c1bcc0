import type { Act, Chunk, SequenceToOpen } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { TokenUpdate } from "../engine/engine.ts";
import { Admission } from "./admission.ts";
import { BlockGeometry } from "./block-geometry.ts";
import { BlockLedger } from "./block-ledger.ts";
import { forkOf } from "./branches.ts";
import { PolicyMessages } from "./policy-messages.ts";
import { Running } from "./running.ts";
import type { SchedulerLimits } from "./scheduler.ts";
import type { Sequence } from "./sequence.ts";
import { TierRules } from "./tier-rules.ts";
import { Turns } from "./turns.ts";
import { WaitingQueue } from "./waiting-queue.ts";

/** Who runs and who waits, and the moves between the two. */
export class Seats {
  /** Live sequences in order of admission, then background ones. The last gives way first. */
  running: Running[] = [];
  readonly waiting = new WaitingQueue();
  /** Replies that were whole when their sequences had to give way. */
  readonly cutShort = new Map<Sequence, TokenUpdate>();
  preemptions = 0;
  readonly geometry: BlockGeometry;
  readonly ledger: BlockLedger;
  readonly admission: Admission;
  readonly turns: Turns;
  readonly tierRules?: TierRules;
  private readonly policyMessages = new PolicyMessages();

  constructor(private readonly limits: SchedulerLimits) {
    this.geometry = new BlockGeometry(limits);
    this.ledger = new BlockLedger(this.geometry, limits.poolBlocks, limits.tiers?.localBlocks);
    this.admission = new Admission(this.geometry, this.ledger, limits.enablePrefixCaching, limits.tiers?.layerBlocks);
    this.turns = new Turns(this.ledger, this.admission, limits.enablePrefixCaching);
    this.tierRules = limits.tiers && new TierRules(limits.tiers, this.geometry, this.ledger, this.admission);
  }

  /** A prompt with no more rows than this to compute is short. */
  get shortRows(): number {
    return this.limits.maxNumBatchedTokens;
  }

  /** What a sequence would have to compute if it started here now. */
  rowsToStart(sequence: Sequence): number {
    return sequence.knownLength - this.admission.localPrefix(sequence).prefix.length * this.geometry.blockTokens;
  }

  hasRoomFor(sequence: Sequence): boolean {
    return this.running.length < this.limits.maxNumSeqs && this.admission.offer(sequence, this.running) !== undefined;
  }

  admit(sequence: Sequence, place: number): SequenceToOpen | undefined {
    const { geometry, limits, ledger, running, tierRules } = this;
    if (running.length >= limits.maxNumSeqs) return undefined;
    tierRules?.beforeAdmitting(sequence, running);
    const offer = this.admission.offer(sequence, running);
    if (!offer) return undefined;
    const { prefix, end, spared, needed } = offer;
    const cachedLength = end * geometry.blockTokens;
    if (tierRules && !tierRules.givesTurn(sequence, cachedLength, spared, running, needed)) return undefined;
    this.waiting.remove(sequence);
    const table = ledger.open(sequence.hashes, prefix, end);
    const mayCopy = limits.enablePrefixCaching && !tierRules;
    const fork = mayCopy ? forkOf(sequence, running, cachedLength, geometry.blockTokens) : undefined;
    running.splice(place, 0, new Running(sequence, table, spared, geometry, limits.sizes));
    const opening = sequence.open(table.sequenceId, ledger.blocksOf(table), cachedLength);
    if (fork) {
      ledger.resize(table, fork.position);
      sequence.computed = fork.position;
    }
    return { ...opening, ...this.policyMessages.of(sequence.request), ...(fork && { fork }) };
  }

  /** False if the device has no room for it in this step, nor then for any after it. */
  givesTurn({ sequence, spared }: Running): boolean {
    return this.tierRules?.givesTurn(sequence, sequence.computed, spared, this.running) ?? true;
  }

  /** Nothing, if the pool has no room. */
  beginTurn(entry: Running, rows: number): Chunk | Act | undefined {
    return this.turns.begin(entry, rows, this.running);
  }

  /** The first sequence is never preempted, since it fits the pool alone. */
  preemptLast(): void {
    this.preempt(this.running.length - 1);
  }

  /** A sequence that awaits a choice would hold up the queue, so it joins that only once it has one. */
  preempt(place: number): void {
    const [entry] = this.running.splice(place, 1);
    const { sequence, lastUpdate } = entry;
    this.close(entry);
    if (lastUpdate) this.cutShort.set(sequence, lastUpdate);
    else if (!sequence.awaitsChoice) this.waiting.putBack([sequence]);
    this.preemptions++;
  }

  close({ table }: Running): void {
    this.ledger.close(table);
    this.admission.reconsider();
  }
}
