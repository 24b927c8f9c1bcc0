import type { Logger } from "pino";
import { type RankProcess, spawnRanks } from "../../common/ranks/rank-process.ts";
import type { JoinSettings, RankNotice, RankOrder } from "../../common/ranks/settings.ts";

const EXIT_GRACE_MS = 2000;

/** No failure, if the coordinator ended the group in good order. */
export type Ending = Pick<RankNotice, "failure" | "fault">;

/** One life of a worker's ranks, which end together. */
export class LocalRanks {
  /** Of the first rank to end. */
  readonly ended: Promise<Ending>;
  hasJoined = false;
  private readonly ready = new Set<RankProcess>();
  private readonly ranks: RankProcess[];

  constructor(count: number, join: JoinSettings, logger: Logger) {
    this.ranks = spawnRanks(count, { join });
    const endingOf = (rank: RankProcess, index: number) =>
      new Promise<Ending>((resolve) => {
        rank.onMessage(({ news, joined, pulse, failure, fault }: RankNotice) => {
          if (news) logger.info(news);
          if (joined) this.hasJoined = true;
          if (pulse) this.ready.add(rank);
          // Last words count at once, since a rank that is stuck in a driver may never exit by itself.
          if (failure) resolve({ failure, fault });
        });
        void rank.ended.then((ending) => resolve(rank.succeeded ? {} : { failure: `local rank ${index} ${ending}` }));
      });
    this.ended = Promise.race(this.ranks.map(endingOf));
  }

  get isReady(): boolean {
    return this.ready.size === this.ranks.length;
  }

  /** Resolves when the group has finished its requests, or the time is up. */
  async leave(timeoutMs: number): Promise<void> {
    if (!this.isReady) return;
    this.ranks[0].send({ leave: true } satisfies RankOrder);
    await new Promise((resolve) => {
      const timer = setTimeout(resolve, timeoutMs);
      void this.ended.then(resolve).finally(() => clearTimeout(timer));
    });
  }

  async stop(): Promise<void> {
    await Promise.all(this.ranks.map((rank) => rank.stop(EXIT_GRACE_MS)));
  }
}
