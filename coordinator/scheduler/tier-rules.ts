import { UnavailableError } from "../engine/engine.ts";
import type { Admission } from "./admission.ts";
import type { BlockGeometry } from "./block-geometry.ts";
import type { BlockLedger } from "./block-ledger.ts";
import { Residency, type TierLimits } from "./residency.ts";
import type { Running } from "./running.ts";
import type { Sequence } from "./sequence.ts";

const MOST_FAULTS = 4;

/** What offloading adds to scheduling: who gets the device, and what is done when Redis fails. */
export class TierRules {
  private residency: Residency;

  constructor(
    private readonly limits: TierLimits,
    private readonly geometry: BlockGeometry,
    private readonly ledger: BlockLedger,
    private readonly admission: Admission,
  ) {
    this.residency = new Residency(geometry, limits);
  }

  /** Redis gets another chance once the sequences that it failed have ended. */
  beginStep(running: readonly Running[], waiting: readonly Sequence[]): void {
    const { ledger } = this;
    this.residency = new Residency(this.geometry, this.limits);
    ledger.confined &&= [...running.map(({ sequence }) => sequence), ...waiting].some(({ faults }) => faults > 0);
  }

  /** And for a sequence that needs it, when nothing else runs. */
  beforeAdmitting(sequence: Sequence, running: readonly Running[]): void {
    if (running.length === 0) this.ledger.confined &&= this.fitsLocally(sequence);
  }

  /** Asked oldest first. `unpromised` is what the sequence would add to the claims of those `running`. */
  givesTurn(
    sequence: Sequence,
    computed: number,
    spared: number,
    running: readonly Running[],
    unpromised = 0,
  ): boolean {
    const { geometry, ledger, admission } = this;
    const blocks = geometry.blocksFor(admission.horizonOf(sequence));
    // Unless a policy renumbers, what it spares may lie in other layers than the longest.
    const longest = sequence.request.retention?.schedule.positions ? blocks - spared : blocks;
    if (
      this.residency.admits(sequence, computed, admission.claimOf(sequence, computed, spared), blocks - spared, longest)
    )
      return true;
    // That counted a shared prefix for each sequence, so all may still fit.
    const claimed = ledger.usage.held + ledger.available - admission.unpromised(running) + unpromised;
    return claimed <= this.limits.deviceBlocks * geometry.fullCost;
  }

  /** Paused sequences would spill to a Redis from which they come back more slowly than they are computed. */
  get mustPreempt(): boolean {
    return !this.limits.swapsToRedis && this.ledger.usage.held > this.ledger.localCapacity;
  }

  /** A sequence has lost KV to a tier. The first time it tries again as it was, and then without Redis if it fits. */
  reasonToGiveUp(sequence: Sequence, crowded: boolean): Error | undefined {
    if (++sequence.faults === 1 && !crowded) return undefined;
    const fitsLocally = this.fitsLocally(sequence);
    this.ledger.confined ||= fitsLocally;
    if (sequence.faults < MOST_FAULTS && (fitsLocally || !crowded)) return undefined;
    const cause = crowded ? "does not take its pages: it is down, too slow or full" : "keeps losing its pages";
    return new UnavailableError(
      `the request needs more KV than --kv-cache-memory-bytes and --kv-offloading-size hold, and the Redis of --kv-redis-url ${cause}`,
    );
  }

  private fitsLocally(sequence: Sequence): boolean {
    return this.admission.peakOf(sequence) <= this.ledger.localCapacity;
  }
}
