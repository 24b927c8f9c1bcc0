import { randomBytes } from "node:crypto";
import type { Logger } from "pino";
import { messageOf } from "../../common/errors.ts";
import { Exchange } from "../../common/ranks/exchange.ts";
import { addressOfPeer } from "../../common/ranks/link.ts";
import { type RankProcess, spawnRanks } from "../../common/ranks/rank-process.ts";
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
import { type EncodeMessage, type RankStream, type WorkerAccess, WorkerServer } from "./worker-server.ts";

export interface GroupListener {
  /** Every rank has loaded its slice. Returns the size of each one's pool, or throws why there can be none. */
  sizePool(ranks: Loaded[]): PoolSize;
  onReady(): void;
  onResult(rank: number, result: StepResult): void;
  /** Called at most once, with the rank and the cause. The other ranks are being stopped. */
  onFailure(reason: string): void;
}

export interface GroupSpec extends Omit<Requirements, "rankCount"> {
  assignment: Omit<Assignment, "rank" | "device">;
  /** Where workers that run apart dial in. Without it, the group starts its own ranks on `modelPath`. */
  workers?: WorkerAccess;
  modelPath: string;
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
  private readonly encode: EncodeMessage;
  private readonly watchdog: NodeJS.Timeout;
  private causeTimer?: NodeJS.Timeout;
  private sent = 0;
  /** Counted in ticks, not read from a clock, so that time spent suspended does not count. */
  private secondsLeft = PATIENCE_SECONDS;
  private secondsAllowed = PATIENCE_SECONDS;
  private secondsPerToken = 0;
  private stopped?: Promise<void>;

  static async launch(spec: GroupSpec, listener: GroupListener, logger: Logger): Promise<RankGroup> {
    const access = spec.workers ?? { host: "127.0.0.1", port: 0, secret: randomBytes(32).toString("hex") };
    const server = new WorkerServer(access, spec.workers && spec.assignment.collectiveTimeoutMs);
    const address = await server.listen();
    try {
      return new RankGroup(server, address, access.secret, spec, listener, logger);
    } catch (error) {
      await server.close();
      throw error;
    }
  }

  private constructor(
    private readonly server: WorkerServer,
    readonly address: string,
    secret: string,
    private readonly spec: GroupSpec,
    private readonly listener: GroupListener,
    private readonly logger: Logger,
  ) {
    const { assignment, workers, ...settings } = spec;
    const { rankCount } = assignment;
    this.roster = new Roster({ ...settings, rankCount });
    this.exchange = new Exchange(rankCount);
    if (!workers) {
      this.processes = spawnRanks(rankCount, { join: { ...settings, coordinator: address, secret, hasGloo: false } });
    }
    for (const [rank, { ended }] of this.processes.entries()) {
      void ended.then((ending) => {
        this.endings[rank] = ending;
        this.reportLossSoon(rank);
      });
    }
    // The contract is read while the ranks boot.
    this.encode = server.serve({
      isStopping: () => this.stopped !== undefined,
      refusalOf: (hello) => this.roster.refusalOf(hello),
      onAdmitted: (hello, stream) => this.admit(hello, stream),
      onRefused: (reason, stream) => logger.warn(`refused a worker at ${addressOfPeer(stream.getPeer())}: ${reason}`),
    });
    this.watchdog = setInterval(() => this.checkDeadline(), 1000).unref();
  }

  /** Known once the group is whole. */
  get device(): string {
    return this.roster.devices[0];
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

  private async tearDown(failure?: string): Promise<void> {
    clearInterval(this.watchdog);
    clearTimeout(this.causeTimer);
    for (const link of this.roster.members) link.end(failure);
    await Promise.all(this.processes.map((process) => process.stop(failure ? 0 : EXIT_GRACE_MS)));
    await this.server.close();
  }

  private admit(hello: Hello, stream: RankStream): void {
    const onMessage = (link: RankLink, message: JoinRequest) => this.take(link, message);
    this.roster.add(new RankLink(hello, stream, { onMessage, onLost: (link) => this.lose(link) }));
    const { workers, assignment } = this.spec;
    if (workers) this.logger.info(`a rank joined from ${hello.host}; ${this.progress}`);
    if (!this.roster.isWhole) return;
    if (workers) this.logger.info(`the group computes on ${this.device}`);
    this.links = this.roster.members;
    for (const [rank, link] of this.links.entries()) {
      link.rank = rank;
      link.send(this.encode({ assignment: { ...assignment, rank, device: this.device } }));
    }
  }

  private take(link: RankLink, { result, share, loaded, ready, failure }: JoinRequest): void {
    if (!this.links.length) {
      this.lose(link);
    } else if (result) {
      link.pool = result.pool;
      link.answered++;
      this.listener.onResult(link.rank, result);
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
    const encoded = this.encode(message);
    for (const link of this.links) link.send(encoded);
  }

  private lose({ hello, rank }: RankLink): void {
    if (this.links.length || !this.spec.workers) {
      this.reportLossSoon(this.spec.workers ? rank : hello.localRank);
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
    this.fail(`rank ${rank}${this.spec.workers ? ` on ${this.links[rank].hello.host}` : ""} ${cause}`);
  }

  private fail(reason: string): void {
    void this.stop(reason);
    this.listener.onFailure(reason);
  }
}
