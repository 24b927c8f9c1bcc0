import type {
  Assignment,
  PoolUsage,
  Ready,
  StepPlan,
  StepResult,
} from "../../proto/generated/headshard/worker/v1/worker.ts";
import { RankLink } from "./rank-link.ts";
import { spawnWorkers } from "./worker-process.ts";
import { type EncodeMessage, WorkerServer } from "./worker-server.ts";

export interface GroupListener {
  /** Every rank has loaded its slice. */
  onReady(): void;
  /** `step` counts the plans sent, from 1. Ranks answer in order, but each at its own pace. */
  onResult(rank: number, step: number, result: StepResult): void;
  /** Called at most once, with the rank and the cause. The other ranks are being killed. */
  onFailure(reason: string): void;
}

/** What a rank has said of itself. */
export interface RankReport {
  pid: number;
  ready?: Ready;
  pool: PoolUsage | null;
}

interface Rank extends Omit<RankReport, "pid"> {
  link: RankLink;
  answered: number;
}

const JOIN_DEADLINE_SECONDS = 60;
/** Longer than the collectives' deadline, whose message says more. */
const STEP_DEADLINE_SECONDS = 120;
/** A step may also take as long as reading the weights once for each token, at this slow rate. */
const SLOWEST_BYTES_PER_SECOND = 1e9;
const EXIT_GRACE_MS = 2000;

/** The worker processes of one tensor-parallel group, which live and die together. */
export class RankGroup {
  private readonly ranks: Rank[];
  private readonly encode: EncodeMessage;
  private readonly watchdog: NodeJS.Timeout;
  private sent = 0;
  /** Counted in ticks, not read from a clock, so that time spent suspended does not count. */
  private secondsLeft = JOIN_DEADLINE_SECONDS;
  private secondsAllowed = JOIN_DEADLINE_SECONDS;
  private secondsPerToken = 0;
  private stopped?: Promise<void>;

  static async launch(assignment: Assignment, listener: GroupListener): Promise<RankGroup> {
    const server = new WorkerServer();
    try {
      return new RankGroup(server, await server.listen(), assignment, listener);
    } catch (error) {
      server.close();
      throw error;
    }
  }

  private constructor(
    private readonly server: WorkerServer,
    address: string,
    assignment: Assignment,
    private readonly listener: GroupListener,
  ) {
    this.ranks = spawnWorkers(assignment.rankCount, address, server.secret).map((worker, rank) => {
      const link = new RankLink(worker, {
        onReady: (ready) => this.takeReady(rank, ready),
        onResult: (result) => this.takeResult(rank, result),
        onLost: (cause) => this.fail(rank, cause),
      });
      return { link, pool: null, answered: 0 };
    });
    // The contract is read while the workers boot.
    this.encode = server.serve((hello, stream) => {
      const link = this.ranks.at(hello.rank)?.link;
      if (!link || link.joined || this.stopped) return false;
      link.attach(stream, hello.pid);
      link.send(this.encode({ assignment }));
      return true;
    });
    this.watchdog = setInterval(() => this.checkDeadline(), 1000).unref();
  }

  reports(): RankReport[] {
    return this.ranks.map(({ link, ready, pool }) => ({ pid: link.pid, ready, pool }));
  }

  /** Returns the step's number. */
  send(plan: StepPlan): number {
    const message = this.encode({ plan });
    for (const { link } of this.ranks) link.send(message);
    const tokens = plan.chunks.reduce((sum, chunk) => sum + chunk.tokens.length, 0);
    this.secondsAllowed = STEP_DEADLINE_SECONDS + Math.floor(tokens * this.secondsPerToken);
    this.secondsLeft = this.secondsAllowed;
    return ++this.sent;
  }

  /** Resolves when every worker is gone. */
  close(): Promise<void> {
    return this.stop(EXIT_GRACE_MS);
  }

  kill(): Promise<void> {
    return this.stop(0);
  }

  private stop(graceMs: number): Promise<void> {
    clearInterval(this.watchdog);
    this.stopped ??= Promise.all(this.ranks.map(({ link }) => link.stop(graceMs))).then(() => this.server.close());
    return this.stopped;
  }

  private takeReady(rank: number, ready: Ready): void {
    this.ranks[rank].ready = ready;
    this.ranks[rank].pool = ready.pool;
    this.secondsPerToken = Math.max(this.secondsPerToken, Number(ready.weightBytes) / SLOWEST_BYTES_PER_SECOND);
    if (this.ranks.every((other) => other.ready)) this.listener.onReady();
  }

  private takeResult(rank: number, result: StepResult): void {
    this.ranks[rank].pool = result.pool;
    this.listener.onResult(rank, ++this.ranks[rank].answered, result);
  }

  /** Loading has no deadline: it takes as long as the model and the disk make it. */
  private checkDeadline(): void {
    if (--this.secondsLeft > 0) return;
    const late = this.ranks.findIndex(({ link, answered }) => !link.joined || answered < this.sent);
    if (late >= 0) this.fail(late, `did not answer within ${this.secondsAllowed} s`);
  }

  private fail(rank: number, cause: string): void {
    void this.kill();
    this.listener.onFailure(`rank ${rank} ${cause}`);
  }
}
