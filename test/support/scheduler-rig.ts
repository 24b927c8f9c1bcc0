import assert from "node:assert/strict";
import { LethalRequestError, type TokenUpdate } from "../../coordinator/engine/engine.ts";
import type { UpdateStream } from "../../coordinator/engine/update-stream.ts";
import { Scheduler, type SchedulerLimits, type SequenceEvent } from "../../coordinator/scheduler/scheduler.ts";
import type { Sequence } from "../../coordinator/scheduler/sequence.ts";
import type { ChunkResult, StepPlan } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { joinUpdates, tokenRequest } from "./token-requests.ts";
import { type Answer, WorkerModel } from "./worker-model.ts";

const ROOMY: SchedulerLimits = {
  maxNumSeqs: 8,
  maxNumBatchedTokens: 64,
  blockSize: 4,
  decodeContextParallelSize: 1,
  groups: [{ layers: [0] }],
  poolBlocks: 64,
  enablePrefixCaching: true,
  sizes: { queryHeads: 1, blockBytes: [1] },
};
const MAX_STEPS = 5000;

/** A scheduler wired to the model of a worker. After every plan their counts of blocks must agree. */
export class SchedulerRig {
  scheduler: Scheduler;
  worker: WorkerModel;
  private readonly limits: SchedulerLimits;
  readonly plans: StepPlan[] = [];
  private readonly updates = new Map<Sequence, TokenUpdate[]>();
  /** A sequence that is listed here has its updates sent there. */
  readonly readers = new Map<Sequence, UpdateStream>();
  readonly lethal = new Set<Sequence>();
  private readonly failed = new Set<Sequence>();
  private inFlight?: ChunkResult[];

  constructor(overrides: Partial<SchedulerLimits> = {}) {
    this.limits = { ...ROOMY, ...overrides };
    this.formGroup();
  }

  /** The worker dies, with any step in flight, and a new one takes over. */
  crash(): void {
    const { sequences, events } = this.scheduler.evacuate();
    this.record(events);
    this.inFlight = undefined;
    this.formGroup();
    for (const sequence of sequences) this.scheduler.adopt(sequence);
  }

  private record(events: SequenceEvent[]): void {
    for (const event of events) {
      if ("error" in event) (event.error instanceof LethalRequestError ? this.lethal : this.failed).add(event.sequence);
      else if (this.readers.has(event.sequence)) this.readers.get(event.sequence)?.push(event.update);
      else this.updates.set(event.sequence, [...this.updatesOf(event.sequence), event.update]);
    }
  }

  private formGroup(): void {
    const { limits } = this;
    const {
      maxNumBatchedTokens: maxBatchedTokens,
      maxNumSeqs: maxSequences,
      decodeContextParallelSize: tokenSplit,
    } = limits;
    this.scheduler = new Scheduler(limits);
    this.worker = new WorkerModel({ ...limits, maxBatchedTokens, maxSequences, tokenSplit }, limits.groups);
  }

  /** Sends a plan, or completes the one in flight. False when there is nothing to do. */
  halfStep(): boolean {
    if (this.inFlight) {
      this.record(this.scheduler.complete(this.inFlight));
      this.inFlight = undefined;
      return true;
    }
    const plan = this.scheduler.plan();
    if (plan) {
      assert(this.plans.push(plan) < MAX_STEPS, "the scheduler makes no progress");
      this.inFlight = this.worker.apply(plan);
    }
    assert.deepEqual(this.scheduler.blockUsage, this.worker.usage());
    const onlyMakesRoom = this.readers.size > 0 && plan?.closeSequences.length;
    if (!plan?.chunks.length && !plan?.acts.length && !onlyMakesRoom)
      assert.equal(this.scheduler.runningCount + this.scheduler.waitingCount, 0);
    return plan !== undefined;
  }

  step(count = 1): void {
    for (let half = 0; half < 2 * count; half++) this.halfStep();
  }

  drain(): void {
    while (this.halfStep());
  }

  updatesOf(sequence: Sequence): TokenUpdate[] {
    return this.updates.get(sequence) ?? [];
  }

  answerOf(sequence: Sequence): Answer {
    const answer = joinUpdates(this.updatesOf(sequence));
    return this.failed.has(sequence) ? { ...answer, finish: "error" } : answer;
  }

  /** Runs a prompt to its end, and returns how many of its tokens came from the cache. */
  cachedTokensOf(prompt: number[]): number {
    const sequence = this.scheduler.add(tokenRequest(prompt, 1));
    this.drain();
    return this.updatesOf(sequence)[0].cachedTokens;
  }

  /** The tokens of each chunk of each plan so far. */
  chunkLengths(): number[][] {
    return this.plans.map((plan) => plan.chunks.map((chunk) => chunk.tokens.length));
  }
}
