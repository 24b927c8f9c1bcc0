import type { Logger } from "pino";
import { messageOf, UserError } from "../../common/errors.ts";
import { indicesOf, type Shard } from "../../common/model/shard-plan.ts";
import type { Assignment, StepResult } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { RankGroup, type RankReport } from "../cluster/rank-group.ts";
import type { Scheduler, SequenceEvent } from "../scheduler/scheduler.ts";
import type { Sequence } from "../scheduler/sequence.ts";
import {
  type RankStatus,
  type ReplicaStatus,
  type TokenRequest,
  type TokenUpdate,
  UnavailableError,
} from "./engine.ts";
import type { PoolAudit } from "./pool-audit.ts";
import { UpdateStream } from "./update-stream.ts";

const SHUTTING_DOWN = "the server is shutting down";

function rankStatus(shard: Shard, { pid, ready, pool }: RankReport): RankStatus {
  return {
    rank: shard.rank,
    pid,
    queryHeads: indicesOf(shard.queryHeads),
    cacheHeads: indicesOf(shard.cacheHeads),
    kernelForm: ready?.kernelForm ?? "",
    weightBytes: Number(ready?.weightBytes ?? 0),
    poolBytes: Number(ready?.poolBytes ?? 0),
    kvBytes: { device: Number(pool?.usedBytes ?? 0), host: 0, redis: 0 },
    pages: { free: pool?.freePages ?? 0, held: pool?.heldPages ?? 0, cached: pool?.cachedPages ?? 0 },
  };
}

/** The step loop of one tensor-parallel group: it carries plans to the ranks and their tokens to the readers. */
export class Replica {
  private state: ReplicaStatus["state"] = "starting";
  private reason?: string;
  private group?: RankGroup;
  private readonly streams = new Map<Sequence, UpdateStream>();
  private readonly stateListeners: (() => void)[] = [];
  private readonly undelivered: SequenceEvent[] = [];
  /** A step is in flight, or about to be planned. */
  private stepping = false;

  constructor(
    private readonly scheduler: Scheduler,
    private readonly shards: Shard[],
    private readonly audit: PoolAudit,
    private readonly logger: Logger,
  ) {}

  /** Resolves when every rank is ready. If one fails, rejects once they are all gone. */
  async start(assignment: Assignment): Promise<void> {
    const settled = new Promise<void>((resolve) => this.onStateChange(resolve));
    this.group = await RankGroup.launch(assignment, {
      onReady: () => this.enter("ready"),
      onResult: (rank, step, result) => this.takeResult(rank, step, result),
      onFailure: (reason) => this.fail(reason),
    });
    await settled;
    if (this.state === "ready") return;
    await this.group.kill();
    throw new UserError(`cannot start: ${this.reason}`);
  }

  generate(request: TokenRequest, signal: AbortSignal): AsyncIterable<TokenUpdate> {
    if (this.state !== "ready") throw new UnavailableError(this.reason ?? SHUTTING_DOWN);
    if (signal.aborted) return new UpdateStream(signal, () => {});
    const sequence = this.scheduler.add(request);
    const stream = new UpdateStream(signal, () => {
      this.streams.delete(sequence);
      this.scheduler.cancel(sequence);
    });
    this.streams.set(sequence, stream);
    if (!this.stepping) {
      this.stepping = true;
      // Waiting out this turn of the event loop lets requests that arrive together share the first step.
      setImmediate(() => this.sendNextPlan());
    }
    return stream;
  }

  status(): ReplicaStatus {
    const serving = this.state === "ready";
    return {
      state: this.state,
      reason: this.reason,
      running: serving ? this.scheduler.runningCount : 0,
      waiting: serving ? this.scheduler.waitingCount : 0,
      preemptions: this.scheduler.preemptions,
      draftedTokens: this.scheduler.draftedTokens,
      acceptedTokens: this.scheduler.acceptedTokens,
      ranks: this.group?.reports().map((report, rank) => rankStatus(this.shards[rank], report)) ?? [],
    };
  }

  onStateChange(listener: () => void): void {
    this.stateListeners.push(listener);
  }

  async close(): Promise<void> {
    const closed = this.group?.close();
    if (this.state !== "stopped") {
      this.failRequests(SHUTTING_DOWN);
      this.enter("stopped");
    }
    await closed;
  }

  private sendNextPlan(): void {
    if (this.state !== "ready" || !this.group) return;
    const plan = this.scheduler.plan();
    this.stepping = plan !== undefined;
    if (!plan) return;
    const step = this.group.send(plan);
    if (plan.chunks.length === 0) this.audit.expectIdleAfter(step, this.scheduler.blockUsage);
  }

  private takeResult(rank: number, step: number, result: StepResult): void {
    try {
      this.audit.check(rank, step, result.pool);
      if (rank !== 0) return;
      this.undelivered.push(...this.scheduler.complete(result.chunks));
      this.sendNextPlan();
      // HTTP/2 writes the plan later in this turn. A reader woken now would run first, with the ranks idle.
      setImmediate(() => this.deliver());
    } catch (error) {
      this.fail(`rank ${rank} is out of step with the coordinator: ${messageOf(error)}`);
    }
  }

  private deliver(): void {
    for (const event of this.undelivered.splice(0)) {
      const stream = this.streams.get(event.sequence);
      if ("error" in event || event.update.finish) this.streams.delete(event.sequence);
      if ("error" in event) stream?.fail(event.error);
      else stream?.push(event.update);
    }
  }

  private fail(reason: string): void {
    void this.group?.kill();
    // A failure to start is reported by whoever awaits it.
    if (this.state === "ready") this.logger.error(`the replica has stopped serving: ${reason}`);
    this.reason = reason;
    this.failRequests(reason);
    this.enter("failed");
  }

  private failRequests(reason: string): void {
    this.deliver();
    for (const stream of this.streams.values()) stream.fail(new UnavailableError(reason));
    this.streams.clear();
  }

  private enter(state: ReplicaStatus["state"]): void {
    this.state = state;
    for (const listener of this.stateListeners) listener();
  }
}
