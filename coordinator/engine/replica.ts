import type { Logger } from "pino";
import type { Shard } from "../../common/model/shard-plan.ts";
import type { Loaded, PoolSize } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { type GroupListener, type GroupSpec, RankGroup } from "../cluster/rank-group.ts";
import type { Scheduler, SequenceEvent } from "../scheduler/scheduler.ts";
import type { Sequence } from "../scheduler/sequence.ts";
import type { Capacity } from "./capacity.ts";
import type { ReplicaStatus } from "./engine.ts";
import type { PoolAudit } from "./pool-audit.ts";
import { rankStatus } from "./rank-status.ts";
import type { RemotePrefixes } from "./remote-prefixes.ts";
import { StepLoop } from "./step-loop.ts";

export interface ReplicaOwner {
  onReplicaChange(replica: Replica): void;
  onOpening(sequences: readonly Sequence[]): void;
  onEvents(events: readonly SequenceEvent[]): void;
  /** The replica cannot finish these. */
  onOrphans(sequences: readonly Sequence[]): void;
}

export interface ReplicaParts {
  shards: Shard[];
  /** Throws why the ranks can have no pool. */
  planPool(ranks: Loaded[]): { pool: PoolSize; capacity: Capacity; scheduler: Scheduler; audit: PoolAudit };
  prefixes?: RemotePrefixes;
}

const COUNTS = ["preemptions", "draftedTokens", "acceptedTokens", "policySeconds"] as const;
type Counts = Record<(typeof COUNTS)[number], number>;

/** A place for one tensor-parallel group. It outlasts the groups that fill it, and keeps their counts. */
export class Replica {
  state: ReplicaStatus["state"] = "starting";
  /** The latest, which may have ended. */
  group?: RankGroup;
  capacity?: Capacity;
  /** Its ranks loaded, but the settings leave them no pool. */
  isMisconfigured = false;
  /** Groups in a row that ended before they were ready. */
  falseStarts = 0;
  private reason?: string;
  private failures = 0;
  private loop?: StepLoop;
  private earlierCounts: Counts = { preemptions: 0, draftedTokens: 0, acceptedTokens: 0, policySeconds: 0 };
  private readonly logger: Logger;

  constructor(
    readonly name: string,
    private readonly parts: ReplicaParts,
    private readonly owner: ReplicaOwner,
    logger: Logger,
  ) {
    this.logger = logger.child({ replica: name });
  }

  /** While it has requests, or could have. */
  get scheduler(): Scheduler | undefined {
    return this.loop?.scheduler;
  }

  get isVacant(): boolean {
    return this.state === "failed" || this.state === "stopped";
  }

  /** Starts a group. The state changes again when all its ranks are ready, or one has failed. */
  form(spec: GroupSpec): RankGroup {
    let planned: ReturnType<ReplicaParts["planPool"]>;
    const listener: GroupListener = {
      sizePool: (ranks) => {
        this.isMisconfigured = true;
        planned = this.parts.planPool(ranks);
        this.isMisconfigured = false;
        return planned.pool;
      },
      onReady: () => this.serve(group, planned),
      onResult: (rank, result) => this.loop?.takeResult(rank, result),
      onLeaving: () => this.drain(),
      onFailure: (reason) => this.fail(reason),
    };
    const group = new RankGroup(spec, listener, this.logger);
    this.group = group;
    this.enter("starting");
    return group;
  }

  /** Throws if the sequence can never fit its pool. */
  take(sequence: Sequence): void {
    const { loop } = this;
    const { prefixes } = this.parts;
    if (!loop) throw new Error(`replica ${this.name} is not serving`);
    loop.scheduler.adopt(sequence);
    if (prefixes) void loop.scheduler.lookUp(sequence, (hashes) => prefixes.count(hashes)).then(() => loop.wake());
    loop.wake();
  }

  /** Does nothing to a sequence that it does not have. */
  cancel(sequence: Sequence): void {
    this.loop?.scheduler.cancel(sequence);
    this.loop?.wake();
  }

  wake(): void {
    this.loop?.wake();
  }

  status(): ReplicaStatus {
    const { name, state, group, scheduler, failures, reason } = this;
    const { free = 1, held = 0, cached = 0 } = scheduler?.blockUsage ?? {};
    const afterFailure = reason ? `, after ${reason}` : "";
    return {
      ...{ name, state, failures, ...this.counts() },
      reason: state === "starting" ? `${group?.progress}${afterFailure}` : reason,
      running: scheduler?.runningCount ?? 0,
      waiting: scheduler?.waitingCount ?? 0,
      kvUsage: held / (free + held + cached),
      poolBlocks: this.capacity?.poolBlocks ?? 0,
      ranks: group?.links.map((link) => rankStatus(this.parts.shards[link.rank], group.device, link)) ?? [],
    };
  }

  /** Resolves when its local ranks are gone. */
  async stop(): Promise<void> {
    const stopped = this.group?.stop();
    if (this.state !== "stopped") this.end("stopped");
    await stopped;
  }

  fail(reason: string): void {
    // The failure of a first start is reported by whoever awaits it.
    if (this.capacity || this.group?.isRemote) this.logger.error(`the group has failed: ${reason}`);
    if (!this.loop) this.falseStarts++;
    this.failures++;
    this.reason = reason;
    this.end("failed");
  }

  private serve(group: RankGroup, { capacity, scheduler, audit }: ReturnType<ReplicaParts["planPool"]>): void {
    const { owner } = this;
    this.capacity = capacity;
    this.loop = new StepLoop(scheduler, group, audit, {
      onOpening: (sequences) => owner.onOpening(sequences),
      onEvents: (events) => owner.onEvents(events),
      onIdle: () => this.state === "draining" && scheduler.waitingCount === 0 && void this.stop(),
    });
    if (this.failures > 0 || group.isRemote) this.logger.info("the group is ready to serve");
    this.reason = undefined;
    this.falseStarts = 0;
    this.enter("ready");
  }

  /** Its running requests end here, which costs less than computing them again. */
  private drain(): void {
    const { loop } = this;
    if (this.state === "draining") return;
    this.logger.info("a worker is leaving, so the group takes no more requests");
    if (!loop) return void this.stop();
    const waiting = [...loop.scheduler.waiting];
    for (const sequence of waiting) this.cancel(sequence);
    this.enter("draining");
    this.owner.onOrphans(waiting);
    loop.wake();
  }

  private end(state: "failed" | "stopped"): void {
    this.earlierCounts = this.counts();
    const { sequences = [], events = [] } = this.loop?.stop() ?? {};
    this.loop = undefined;
    this.state = state;
    this.owner.onEvents(events);
    this.owner.onOrphans(sequences);
    this.owner.onReplicaChange(this);
  }

  private counts(): Counts {
    const counts = { ...this.earlierCounts };
    const { loop } = this;
    if (!loop) return counts;
    for (const name of COUNTS) counts[name] += name === "policySeconds" ? loop.policySeconds : loop.scheduler[name];
    return counts;
  }

  private enter(state: ReplicaStatus["state"]): void {
    this.state = state;
    this.owner.onReplicaChange(this);
  }
}
