import type { Logger } from "pino";
import { messageOf } from "../../common/errors.ts";
import { indicesOf, type Shard } from "../../common/model/shard-plan.ts";
import type { Loaded, PoolSize, StepResult } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { type GroupListener, type GroupSpec, RankGroup } from "../cluster/rank-group.ts";
import type { RankLink } from "../cluster/rank-link.ts";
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
import type { RemotePrefixes } from "./remote-prefixes.ts";
import { UpdateStream } from "./update-stream.ts";

const SHUTTING_DOWN = "the server is shutting down";

function rankStatus(shard: Shard, device: string, { hello, loaded, ready, pool }: RankLink): RankStatus {
  return {
    rank: shard.rank,
    pid: hello.pid,
    host: hello.host,
    device,
    deviceName: loaded?.deviceName ?? "",
    queryHeads: indicesOf(shard.queryHeads),
    cacheHeads: indicesOf(shard.cacheHeads),
    kernelForm: loaded?.kernelForm ?? "",
    weightBytes: Number(loaded?.weightBytes ?? 0),
    poolBytes: Number(ready?.poolBytes ?? 0),
    kvBytes: {
      device: Number(pool?.usedBytes ?? 0),
      host: pool?.tiers?.hostBytes ?? 0,
      redis: pool?.tiers?.redisBytes ?? 0,
    },
    tierCounts: pool?.tiers?.counts ?? undefined,
    pages: { free: pool?.freePages ?? 0, held: pool?.heldPages ?? 0, cached: pool?.cachedPages ?? 0 },
  };
}

/** The step loop of one tensor-parallel group: it carries plans to the ranks and their tokens to the readers. */
export class Replica {
  private state: ReplicaStatus["state"] = "starting";
  private reason?: string;
  private group?: RankGroup;
  /** Made once the ranks have told how large a pool they have room for. */
  private scheduler?: Scheduler;
  private readonly streams = new Map<Sequence, UpdateStream>();
  private readonly stateListeners: (() => void)[] = [];
  private readonly undelivered: SequenceEvent[] = [];
  /** A step is in flight, or about to be planned. */
  private stepping = false;
  private policySeconds = 0;
  /** To the step in flight, by rank. */
  private results = new Map<number, StepResult>();

  constructor(
    private readonly planPool: (ranks: Loaded[]) => { pool: PoolSize; scheduler: Scheduler },
    private readonly shards: Shard[],
    private readonly audit: PoolAudit,
    private readonly logger: Logger,
    private readonly prefixes?: RemotePrefixes,
  ) {}

  /** Resolves to the address where the ranks dial in. The state changes when all are ready, or one has failed. */
  async launch(spec: GroupSpec): Promise<string> {
    const listener: GroupListener = {
      sizePool: (ranks) => {
        const { pool, scheduler } = this.planPool(ranks);
        this.scheduler = scheduler;
        return pool;
      },
      onReady: () => this.enter("ready"),
      onResult: (rank, result) => this.takeResult(rank, result),
      onFailure: (reason) => this.fail(reason),
    };
    this.group = await RankGroup.launch(spec, listener, this.logger);
    return this.group.address;
  }

  generate(request: TokenRequest, signal: AbortSignal): AsyncIterable<TokenUpdate> {
    const { scheduler } = this;
    if (this.state !== "ready" || !scheduler) throw new UnavailableError(this.status().reason ?? SHUTTING_DOWN);
    if (signal.aborted) return new UpdateStream(signal, () => {});
    const sequence = scheduler.add(request);
    const stream = new UpdateStream(signal, () => {
      this.streams.delete(sequence);
      scheduler.cancel(sequence);
    });
    this.streams.set(sequence, stream);
    const { prefixes } = this;
    if (prefixes) void scheduler.lookUp(sequence, (hashes) => prefixes.count(hashes)).then(() => this.wake());
    this.wake();
    return stream;
  }

  status(): ReplicaStatus {
    const { state, group, scheduler } = this;
    const serving = state === "ready" ? scheduler : undefined;
    return {
      name: "0",
      kvUsage: 0,
      poolBlocks: 0,
      failures: 0,
      state,
      reason: state === "starting" ? group?.progress : this.reason,
      running: serving?.runningCount ?? 0,
      waiting: serving?.waitingCount ?? 0,
      preemptions: scheduler?.preemptions ?? 0,
      draftedTokens: scheduler?.draftedTokens ?? 0,
      acceptedTokens: scheduler?.acceptedTokens ?? 0,
      policySeconds: this.policySeconds,
      ranks: group?.links.map((link) => rankStatus(this.shards[link.rank], group.device, link)) ?? [],
    };
  }

  onStateChange(listener: () => void): void {
    this.stateListeners.push(listener);
  }

  async close(): Promise<void> {
    const closed = this.group?.stop();
    this.prefixes?.close();
    if (this.state !== "stopped") {
      this.failRequests(SHUTTING_DOWN);
      this.enter("stopped");
    }
    await closed;
  }

  private wake(): void {
    if (this.stepping) return;
    this.stepping = true;
    // Waiting out this turn of the event loop lets requests that arrive together share the first step.
    setImmediate(() => this.sendNextPlan());
  }

  private sendNextPlan(): void {
    if (this.state !== "ready" || !this.group || !this.scheduler) return;
    const plan = this.scheduler.plan();
    this.stepping = plan !== undefined;
    if (!plan) return;
    this.group.send(plan);
    this.audit.expected = this.scheduler.runningCount === 0 ? this.scheduler.blockUsage : undefined;
  }

  private takeResult(rank: number, result: StepResult): void {
    let blamed = rank;
    try {
      this.audit.check(rank, result.pool);
      this.results.set(rank, result);
      if (this.results.size < this.shards.length || !this.scheduler) return;
      const { results } = this;
      this.results = new Map();

      this.policySeconds += Math.max(...Array.from(results.values(), ({ actSeconds }) => actSeconds));
      blamed = 0;
      this.undelivered.push(...this.scheduler.complete(results.get(0)?.chunks ?? [], [...results.values()]));
      this.sendNextPlan();
      // HTTP/2 writes the plan later in this turn. A reader woken now would run first, with the ranks idle.
      setImmediate(() => this.deliver());
    } catch (error) {
      this.fail(`rank ${blamed} is out of step with the coordinator: ${messageOf(error)}`);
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
    void this.group?.stop(reason);
    this.prefixes?.close();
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
