import { messageOf } from "../../common/errors.ts";
import type { StepResult } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { RankGroup } from "../cluster/rank-group.ts";
import type { Scheduler, SequenceEvent } from "../scheduler/scheduler.ts";
import type { Sequence } from "../scheduler/sequence.ts";
import type { PoolAudit } from "./pool-audit.ts";

export interface StepListener {
  /** The sequences of a step that opens some. */
  onOpening(sequences: readonly Sequence[]): void;
  onEvents(events: readonly SequenceEvent[]): void;
  onIdle(): void;
}

/** Most masks and choices take a small part of this. A sequence that is held longer sits the next step out. */
const HOLD_MS = 2;

/** Carries a scheduler's plans to one group of ranks and their tokens back, for as long as that group lives. */
export class StepLoop {
  policySeconds = 0;
  private readonly undelivered: SequenceEvent[] = [];
  /** A step is in flight, or about to be planned. */
  private stepping = false;
  private stopped = false;
  /** The next plan waits a moment for these sequences' masks, or their readers' choices. */
  private hold?: { sequences: Sequence[]; timer: NodeJS.Timeout };
  /** To the step in flight, by rank. */
  private results = new Map<number, StepResult>();

  constructor(
    readonly scheduler: Scheduler,
    private readonly group: RankGroup,
    private readonly audit: PoolAudit,
    private readonly listener: StepListener,
  ) {}

  wake(): void {
    if (this.hold?.sequences.every(({ isHeld }) => !isHeld)) this.sendNextPlan();
    if (this.stepping) return;
    this.stepping = true;
    // Waiting out this turn of the event loop lets requests that arrive together share the first step.
    setImmediate(() => this.sendNextPlan());
  }

  takeResult(rank: number, result: StepResult): void {
    let blamed = rank;
    try {
      this.audit.check(rank, result.pool);
      this.results.set(rank, result);
      if (this.results.size < this.group.links.length) return;
      const { results } = this;
      this.results = new Map();

      this.policySeconds += Math.max(...Array.from(results.values(), ({ actSeconds }) => actSeconds));
      blamed = 0;
      const events = this.scheduler.complete(results.get(0)?.chunks ?? [], [...results.values()]);
      this.undelivered.push(...events);
      const sequences = events.map(({ sequence }) => sequence).filter(({ isHeld }) => isHeld);
      if (sequences.length > 0) this.hold = { sequences, timer: setTimeout(() => this.sendNextPlan(), HOLD_MS) };
      else this.sendNextPlan();
      // HTTP/2 writes the plan later in this turn. A reader woken now would run first, with the ranks idle.
      setImmediate(() => this.deliver());
    } catch (error) {
      this.group.fail(`rank ${blamed} is out of step with the coordinator: ${messageOf(error)}`);
    }
  }

  /** Returns the sequences that are unfinished, and the events that no reader has had. */
  stop(): { sequences: Sequence[]; events: SequenceEvent[] } {
    this.stopped = true;
    const { sequences, events } = this.scheduler.evacuate();
    return { sequences, events: [...this.undelivered.splice(0), ...events] };
  }

  private sendNextPlan(): void {
    clearTimeout(this.hold?.timer);
    this.hold = undefined;
    if (this.stopped) return;
    const { scheduler } = this;
    const plan = scheduler.plan();
    this.stepping = plan !== undefined;
    if (!plan) {
      if (scheduler.runningCount === 0) this.listener.onIdle();
      return;
    }
    this.group.send(plan);
    this.audit.expected = scheduler.runningCount === 0 ? scheduler.blockUsage : undefined;
    if (plan.openSequences.length > 0) this.listener.onOpening(scheduler.running);
  }

  private deliver(): void {
    if (this.undelivered.length > 0) this.listener.onEvents(this.undelivered.splice(0));
  }
}
