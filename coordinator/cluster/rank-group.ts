import type { Logger } from "pino";
import { messageOf } from "../../common/errors.ts";
import { Exchange } from "../../common/ranks/exchange.ts";
import { type RankProcess, spawnRanks } from "../../common/ranks/rank-process.ts";
import type { JoinSettings } from "../../common/ranks/settings.ts";
import type {
  Assignment,
  Hello,
  JoinRequest,
  JoinResponse,
  Loaded,
  PoolSize,
  StepPlan,
  StepResult,
} from "../../proto/generated/headshard/worker/v1/worker.ts";
import { RankLink } from "./rank-link.ts";
import { type Requirements, Roster } from "./roster.ts";
import type { RankStream, Refusal } from "./worker-server.ts";

export interface GroupListener {
  /** Every rank has loaded its slice. Returns the size of each one's pool, or throws why there can be none. */
  sizePool(ranks: Loaded[]): PoolSize;
  onReady(): void;
  onResult(rank: number, result: StepResult): void;
  /** A worker was told to stop. */
  onLeaving(): void;
  /** Called at most once, with the rank and the cause. The other ranks are being stopped. */
  onFailure(reason: string): void;
}

export interface GroupSpec extends Requirements {
  assignment: Omit<Assignment, "rank" | "device">;
  encode(message: JoinResponse): Buffer;
  /** With it, the group starts its own ranks. */
  join?: JoinSettings;
}

/** For a rank to start, or to begin an exchange, and for a step beyond the collectives' deadline, which says more. */
const PATIENCE_SECONDS = 60;
/** A step may also take as long as reading the weights once for each token, at this slow rate. */
const SLOWEST_BYTES_PER_SECOND = 1e9;
const EXIT_GRACE_MS = 2000;
/** A rank's last words, its exit and the end of its stream arrive in any order. This is the wait for the best. */
const CAUSE_WAIT_MS = 100;

/** The ranks of one tensor-parallel group, which live and die together once all have joined. */
export class RankGroup {
  /** Empty until the group is whole. */
  links: readonly RankLink[] = [];
  private readonly roster: Roster<RankLink>;
  private readonly exchange: Exchange;
  private readonly processes: RankProcess[] = [];
  private readonly endings: string[] = [];

  private readonly watchdog: NodeJS.Timeout;
  private causeTimer?: NodeJS.Timeout;
  private sent = 0;
  /** Counted in ticks, not read from a clock, so that time spent suspended does not count. */
  private secondsLeft = PATIENCE_SECONDS;
  private secondsAllowed = PATIENCE_SECONDS;
  private secondsPerToken = 0;
  private stopped?: Promise<void>;

  constructor(
    private readonly spec: GroupSpec,
    private readonly listener: GroupListener,
    private readonly logger: Logger,
  ) {
    const { rankCount } = spec.assignment;
    this.roster = new Roster(spec);
    this.exchange = new Exchange(rankCount);
    if (spec.join) this.processes = spawnRanks(rankCount, { join: spec.join });
    for (const [rank, { ended }] of this.processes.entries()) {
      void ended.then((ending) => {
        this.endings[rank] = ending;
        this.reportLossSoon(rank);
      });
    }
    this.watchdog = setInterval(() => this.checkDeadline(), 1000).unref();
  }

  /** Known once the group is whole. */
  get device(): string {
    return this.roster.devices[0];
  }

  get isRemote(): boolean {
    return !this.spec.join;
  }

  get isEmpty(): boolean {
    return this.roster.members.length === 0;
  }

  /** What the start is waiting for. */
  get progress(): string {
    if (this.roster.isWhole) return "the ranks are loading the model";
    return `waiting for workers: ${this.roster.members.length} of ${this.spec.assignment.rankCount} ranks have joined`;
  }

  send(plan: StepPlan): void {
    this.sendToAll({ plan });
    const tokens = plan.chunks.reduce((sum, chunk) => sum + chunk.tokens.length, 0);
    this.allow(this.spec.assignment.collectiveTimeoutMs / 1000 + tokens * this.secondsPerToken);
    this.sent++;
  }

  /** Resolves when every local rank is gone, and the others have been told. With a failure, local ones are killed. */
  stop(failure?: string): Promise<void> {
    this.stopped ??= this.tearDown(failure);
    return this.stopped;
  }

  hasWorker(workerId: string): boolean {
    return this.roster.hasWorker(workerId);
  }

  refusalOf(hello: Hello): Refusal | undefined {
    return this.roster.refusalOf(hello);
  }

  /** Ends the group, unless it has ended, and tells the listener. */
  fail(reason: string): void {
    if (this.stopped) return;
    void this.stop(reason);
    this.listener.onFailure(reason);
  }

  admit(hello: Hello, stream: RankStream): void {
    const onMessage = (link: RankLink, message: JoinRequest) => this.take(link, message);
    this.roster.add(new RankLink(hello, stream, { onMessage, onLost: (link) => this.lose(link) }));
    const { assignment } = this.spec;
    if (this.isRemote) this.logger.info(`a rank joined from ${hello.host}; ${this.progress}`);
    if (!this.roster.isWhole) return;
    if (this.isRemote) this.logger.info(`the group computes on ${this.device}`);
    this.links = this.roster.members;
    for (const [rank, link] of this.links.entries()) {
      link.rank = rank;
      link.send(this.spec.encode({ assignment: { ...assignment, rank, device: this.device } }));
    }
  }

  private async tearDown(failure?: string): Promise<void> {
    clearInterval(this.watchdog);
    clearTimeout(this.causeTimer);
    for (const link of this.roster.members) link.end(failure);
    await Promise.all(this.processes.map((process) => process.stop(failure ? 0 : EXIT_GRACE_MS)));
  }

  private take(link: RankLink, { result, share, loaded, ready, leaving, failure }: JoinRequest): void {
    if (!this.links.length) {
      this.lose(link);
    } else if (result) {
      link.pool = result.pool;
      link.answered++;
      this.listener.onResult(link.rank, result);
    } else if (leaving) {
      this.listener.onLeaving();
    } else if (share) {
      this.allow(this.spec.assignment.collectiveTimeoutMs / 1000);
      const shares = this.exchange.add(link.rank, share.data);
      if (shares) this.sendToAll({ shares: { data: shares } });
    } else if (loaded) {
      link.loaded = loaded;
      this.secondsPerToken = Math.max(this.secondsPerToken, Number(loaded.weightBytes) / SLOWEST_BYTES_PER_SECOND);
      this.sendPoolSize();
    } else if (ready) {
      link.ready = ready;
      link.pool = ready.pool;
      if (this.links.every((other) => other.ready)) this.listener.onReady();
    } else {
      this.failRank(link.rank, `failed: ${failure ?? "it sent an unexpected message"}`);
    }
  }

  private sendPoolSize(): void {
    const ranks = this.links.flatMap(({ loaded }) => loaded ?? []);
    if (ranks.length < this.links.length) return;
    try {
      this.sendToAll({ pool: this.listener.sizePool(ranks) });
    } catch (error) {
      this.fail(messageOf(error));
    }
  }

  private sendToAll(message: JoinResponse): void {
    const encoded = this.spec.encode(message);
    for (const link of this.links) link.send(encoded);
  }

  private lose({ hello, rank }: RankLink): void {
    if (this.links.length || !this.isRemote) {
      this.reportLossSoon(this.isRemote ? rank : hello.localRank);
    } else {
      for (const link of this.roster.removeWorker(hello.workerId)) link.end("a rank of this worker left");
      this.logger.warn(`the worker on ${hello.host} left; ${this.progress}`);
    }
  }

  private reportLossSoon(rank: number): void {
    if (this.stopped) return;
    const report = () => this.failRank(rank, this.endings[rank] ?? "lost its connection");
    this.causeTimer ??= setTimeout(report, CAUSE_WAIT_MS);
  }

  private allow(extraSeconds: number): void {
    this.secondsAllowed = PATIENCE_SECONDS + Math.floor(extraSeconds);
    this.secondsLeft = this.secondsAllowed;
  }

  /** Workers that run apart may come at any time, and loading takes as long as the model and the disk make it. */
  private checkDeadline(): void {
    if (--this.secondsLeft > 0) return;
    const hasJoined = (rank: number) => this.roster.members.some(({ hello }) => hello.localRank === rank);
    const late = this.links.length
      ? this.links.findIndex(({ rank, answered }) => answered < this.sent || this.exchange.awaits(rank))
      : this.processes.findIndex((_, rank) => !hasJoined(rank));
    if (late >= 0) this.failRank(late, `did not answer within ${this.secondsAllowed} s`);
  }

  private failRank(rank: number, cause: string): void {
    this.fail(`rank ${rank}${this.isRemote ? ` on ${this.links[rank].hello.host}` : ""} ${cause}`);
  }
}
