import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { messageOf } from "../../common/errors.ts";
import type { Doorkeeper } from "../cluster/worker-server.ts";
import type { SequenceEvent } from "../scheduler/scheduler.ts";
import { Sequence } from "../scheduler/sequence.ts";
import type { Capacity } from "./capacity.ts";
import {
  type Branch,
  DEFAULT_QUEUE_DEPTH,
  DEFAULT_RECOVERY_TIMEOUT_SECONDS,
  type Engine,
  type EngineOptions,
  LethalRequestError,
  type ReplicaStatus,
  type TokenRequest,
  type TokenUpdate,
  UnavailableError,
} from "./engine.ts";
import { OpenRequests } from "./open-requests.ts";
import type { Replica, ReplicaOwner } from "./replica.ts";
import { byCost } from "./routing.ts";
import { SteeredBranch } from "./steered-branch.ts";
import { UpdateStream } from "./update-stream.ts";

/** Keeps the replicas filled with groups. */
export interface Fleet extends Doorkeeper {
  readonly replicas: readonly Replica[];
  start(): void;
  /** Why the start has failed for good, if it has. */
  startFailure(): string | undefined;
  onVacant(replica: Replica): void;
  close(): Promise<void>;
}

const SHUTTING_DOWN = "the server is shutting down";

/** Routes requests to replicas, and holds them while none can serve. */
export class ClusterEngine implements Engine, ReplicaOwner {
  readonly started: Promise<string | undefined>;
  private settleStart: (failure?: string) => void = () => {};
  readonly fleet: Fleet;
  private readonly requests = new OpenRequests();
  private readonly listeners: (() => void)[] = [];
  private parked: Sequence[] = [];
  /** Runs from the loss of the last replica. Until it ends, requests wait for the next. */
  private recovery?: NodeJS.Timeout;
  private wasServing = false;
  private isStopping = false;
  private closed?: Promise<void>;

  constructor(
    makeFleet: (owner: ReplicaOwner) => Fleet,
    /** Frees what the replicas shared, once they have stopped. */
    private readonly release: () => Promise<void>,
    private capacity: Capacity,
    private readonly options: EngineOptions,
    private readonly logger: Logger,
  ) {
    this.started = new Promise((resolve) => {
      this.settleStart = resolve;
    });
    this.fleet = makeFleet(this);
  }

  get maxModelLen(): number {
    return this.capacity.maxModelLen;
  }

  get lengthLimitedBy(): Capacity["lengthLimitedBy"] {
    return this.capacity.lengthLimitedBy;
  }

  get unplaced(): number {
    return this.parked.length;
  }

  checkRoom(count: number): void {
    const { maxNumSeqs, maxNumQueuedReqs, maxNumQueuedTokens = Number.POSITIVE_INFINITY } = this.options;
    this.checkAvailable();
    const requests = maxNumQueuedReqs ?? DEFAULT_QUEUE_DEPTH + maxNumSeqs * this.fleet.replicas.length;
    this.requests.checkRoom(count, { requests, tokens: maxNumQueuedTokens });
  }

  generate(request: TokenRequest, signal: AbortSignal): AsyncIterable<TokenUpdate> {
    return this.submit(this.accept(request), signal);
  }

  branch(request: TokenRequest, signal: AbortSignal): Branch {
    const root = this.accept({ ...request, steered: true });
    return new SteeredBranch(root, this.submit(root, signal), {
      open: (fork) => this.submitFork(fork, signal),
      resume: (sequence) => this.goOn(sequence),
    });
  }

  status(): ReplicaStatus[] {
    const statuses = this.fleet.replicas.map((replica) => replica.status());
    const drains = ({ state }: ReplicaStatus) => this.isStopping && state === "ready";
    return statuses.map((status) => (drains(status) ? { ...status, state: "draining" } : status));
  }

  onStateChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  async drain(timeoutMs: number): Promise<void> {
    this.isStopping = true;
    this.notify();
    // Their queue gives them to another coordinator.
    this.fail(
      this.requests.sequences.filter(({ isBackground }) => isBackground),
      SHUTTING_DOWN,
    );
    await Promise.race([this.requests.allRead(), sleep(timeoutMs, undefined, { ref: false })]);
  }

  close(): Promise<void> {
    this.isStopping = true;
    this.closed ??= this.shutDown();
    return this.closed;
  }

  onReplicaChange(replica: Replica): void {
    const serving = this.serving();
    const failure = this.fleet.startFailure();
    if (failure || serving.length >= (this.options.workers ? 1 : this.fleet.replicas.length)) this.settleStart(failure);
    if (replica.isVacant && !failure) this.fleet.onVacant(replica);
    if (serving.length > 0) this.resume(serving);
    else if (this.wasServing) this.awaitRecovery();
    this.wasServing = serving.length > 0;
    this.notify();
  }

  onOpening(sequences: readonly Sequence[]): void {
    this.requests.markStarted(sequences);
  }

  onEvents(events: readonly SequenceEvent[]): void {
    for (const event of events) {
      if ("error" in event && event.error instanceof LethalRequestError) {
        this.logger.error({ request_id: event.sequence.request.requestId }, event.error.message);
      }
      this.requests.deliver(event);
    }
    if (events.some((event) => "error" in event || event.update.finish)) this.balance();
  }

  onOrphans(sequences: readonly Sequence[]): void {
    // Each that has started goes to the head of a queue, so the last of those goes first.
    const started = sequences.filter(({ hasStarted }) => hasStarted).reverse();
    const all = [...started, ...sequences.filter(({ hasStarted }) => !hasStarted)];
    if (this.serving().length > 0) for (const sequence of all) this.move(sequence);
    else if (this.hasGivenUp) this.giveUpOn(sequences);
    else this.parked.push(...sequences);
  }

  private accept(request: TokenRequest): Sequence {
    const { blockSize, decodeContextParallelSize, speculativeConfig } = this.options;
    if (this.closed || this.hasGivenUp || (request.background && !request.admitted)) this.checkAvailable();
    else if (!request.admitted) this.checkRoom(1);
    return new Sequence(request, blockSize * decodeContextParallelSize, speculativeConfig);
  }

  private submit(sequence: Sequence, signal: AbortSignal): UpdateStream {
    if (signal.aborted) return new UpdateStream(signal, () => {});
    this.place(sequence);
    sequence.masks?.open({
      // It may have moved since it asked.
      onReady: () => {
        for (const replica of this.fleet.replicas) replica.wake();
      },
      onFailure: (error) => {
        this.withdraw(sequence);
        this.requests.deliver({ sequence, error });
      },
    });
    return this.requests.open(sequence, signal, () => this.withdraw(sequence));
  }

  private submitFork(fork: Sequence, signal: AbortSignal): UpdateStream {
    if (signal.aborted) return new UpdateStream(signal, () => {});
    const updates = this.requests.open(fork, signal, () => this.withdraw(fork));
    const home = this.replicaRunning(fork.parent);
    if (home?.state === "ready") home.take(fork);
    else this.onOrphans([fork]);
    return updates;
  }

  private goOn(sequence: Sequence): void {
    if (!this.requests.has(sequence)) return;
    const home = this.replicaRunning(sequence);
    if (home) home.wake();
    else this.onOrphans([sequence]);
  }

  private replicaRunning(sequence: Sequence | undefined): Replica | undefined {
    return this.fleet.replicas.find(({ scheduler }) => scheduler?.running.some((other) => other === sequence));
  }

  private serving(): Replica[] {
    return this.fleet.replicas.filter(({ state }) => state === "ready");
  }

  private checkAvailable(): void {
    if (this.isStopping) throw new UnavailableError(SHUTTING_DOWN);
    if (this.hasGivenUp) throw new UnavailableError(this.outage());
  }

  /** No replica serves, and requests wait for none. One that drains may still have some. */
  private get hasGivenUp(): boolean {
    return !this.wasServing && !this.recovery;
  }

  private outage(): string {
    return this.status().find(({ reason }) => reason)?.reason ?? "the workers have left";
  }

  /** Pools may differ, so a replica that cannot hold it passes it on. Throws if none can. */
  private place(sequence: Sequence): void {
    const replicas = byCost(this.serving(), sequence);
    if (replicas.length === 0) this.parked.push(sequence);
    for (const replica of replicas) {
      try {
        replica.take(sequence);
        return;
      } catch (error) {
        if (replica === replicas.at(-1)) throw error;
      }
    }
  }

  private move(sequence: Sequence): void {
    try {
      this.place(sequence);
    } catch (error) {
      const cause = `the replicas that are left cannot hold the request: ${messageOf(error)}`;
      this.requests.deliver({ sequence, error: new UnavailableError(cause) });
    }
  }

  private withdraw(sequence: Sequence): void {
    this.parked = this.parked.filter((other) => other !== sequence);
    for (const replica of this.fleet.replicas) replica.cancel(sequence);
  }

  private fail(sequences: readonly Sequence[], reason: string): void {
    for (const sequence of sequences) {
      this.withdraw(sequence);
      this.requests.deliver({ sequence, error: new UnavailableError(reason) });
    }
  }

  private resume(serving: readonly Replica[]): void {
    clearTimeout(this.recovery);
    this.recovery = undefined;
    const capacities = serving.flatMap(({ capacity }) => capacity ?? []);
    this.capacity = capacities.reduce((least, other) => (other.maxModelLen < least.maxModelLen ? other : least));
    this.onOrphans(this.parked.splice(0));
    this.balance();
  }

  private awaitRecovery(): void {
    const giveUp = () => {
      this.recovery = undefined;
      this.giveUpOn(this.parked.splice(0));
    };
    this.recovery = setTimeout(giveUp, 1000 * this.recoverySeconds).unref();
  }

  private get recoverySeconds(): number {
    return this.options.recoveryTimeout ?? DEFAULT_RECOVERY_TIMEOUT_SECONDS;
  }

  private giveUpOn(sequences: readonly Sequence[]): void {
    const reason = `no replica came back within ${this.recoverySeconds} s: ${this.outage()}`;
    this.fail(sequences, this.isStopping ? SHUTTING_DOWN : reason);
  }

  /** While one replica has no queue, the others' last requests move if they would now be routed elsewhere. */
  private balance(): void {
    const serving = this.serving();
    if (serving.length < 2) return;
    // Background requests are no queue to live ones, which pass them.
    for (const background of [false, true]) {
      const queueOf = ({ scheduler }: Replica) =>
        scheduler?.waiting.filter(({ isBackground }) => isBackground === background) ?? [];
      if (serving.every((replica) => queueOf(replica).length > 0)) continue;
      for (const replica of serving) {
        for (const sequence of queueOf(replica).reverse()) {
          if (sequence.hasStarted || byCost([replica, ...serving], sequence)[0] === replica) break;
          replica.cancel(sequence);
          this.move(sequence);
        }
      }
    }
  }

  private async shutDown(): Promise<void> {
    const closed = this.fleet.close();
    clearTimeout(this.recovery);
    this.fail(this.requests.sequences, SHUTTING_DOWN);
    this.settleStart();
    await closed;
    await this.release();
  }

  private notify(): void {
    for (const listener of this.listeners) listener();
  }
}
