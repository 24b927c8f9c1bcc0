import { once } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { UserError } from "../../common/errors.ts";
import { restartDelayMs } from "../../common/ranks/restarts.ts";
import type { JoinSettings } from "../../common/ranks/settings.ts";
import { chooseCoordinator, type Resolve, surveyPool } from "../../worker/coordinator-pool.ts";
import { type Ending, LocalRanks } from "./local-ranks.ts";

/** A rank also fails when a peer dies while they meet, so one failure to start does not show a fault of its own. */
const MOST_OWN_FALSE_STARTS = 3;
const SURVEY_EVERY_MS = 5000;
const SURVEY_AGAIN_MS = 500;

export interface Supervision {
  localRanks: number;
  join: JoinSettings;
  /** Set if `join.coordinator` names several. */
  pool?: { resolve?: Resolve; everyMs?: number };
  shutdownTimeoutMs: number;
  /** The first asks to finish the running requests and stop, and the second to stop now. */
  drain: AbortSignal;
  stop: AbortSignal;
}

/** Keeps a worker's ranks in a group: whenever they end, it starts them again. */
export class Supervisor {
  private ranks?: LocalRanks;
  private readonly quitting: AbortSignal;
  private readonly told = new Set<string>();

  constructor(
    private readonly settings: Supervision,
    private readonly logger: Logger,
  ) {
    this.quitting = AbortSignal.any([settings.drain, settings.stop]);
  }

  get isReady(): boolean {
    return !this.quitting.aborted && (this.ranks?.isReady ?? false);
  }

  /** Returns after a signal. Throws if the coordinator refuses the ranks, or they cannot start. */
  async run(): Promise<void> {
    let [falseStarts, ownFalseStarts] = [0, 0];
    while (!this.quitting.aborted) {
      const coordinator = await this.choose();
      if (!coordinator) {
        await this.pause(SURVEY_AGAIN_MS);
        continue;
      }
      const { failure, fault, wasReady } = await this.runRanks(coordinator);
      if (this.quitting.aborted) return;
      falseStarts = wasReady ? 0 : falseStarts + 1;
      ownFalseStarts = !wasReady && fault === "own" ? ownFalseStarts + 1 : 0;
      if (fault === "refused" || ownFalseStarts === MOST_OWN_FALSE_STARTS) throw new UserError(failure);
      if (failure) this.logger.warn(`${failure}; the ranks start again`);
      else this.logger.info("the group has ended; the ranks start again");
      await this.pause(restartDelayMs(falseStarts));
    }
  }

  private async runRanks(coordinator: string): Promise<Ending & { wasReady: boolean }> {
    const { localRanks, join, shutdownTimeoutMs, stop } = this.settings;
    const ranks = new LocalRanks(localRanks, { ...join, coordinator }, this.logger);
    this.ranks = ranks;
    const over = new AbortController();
    const leaves = this.untilDueToLeave(ranks, coordinator, over.signal).then(() =>
      over.signal.aborted || stop.aborted
        ? undefined
        : Promise.race([ranks.leave(shutdownTimeoutMs), once(stop, "abort", { signal: over.signal }).catch(() => {})]),
    );
    const ending = await Promise.race([ranks.ended, leaves.then((): Ending => ({}))]);
    over.abort();
    this.ranks = undefined;
    await ranks.stop();
    return { ...ending, wasReady: ranks.isReady };
  }

  /** A coordinator that has the ranks but misses a survey may only be busy. The ranks' own link finds a dead one. */
  private async untilDueToLeave(ranks: LocalRanks, coordinator: string, over: AbortSignal): Promise<void> {
    const { pool, join } = this.settings;
    while (true) {
      await this.pause(pool?.everyMs ?? SURVEY_EVERY_MS);
      if (over.aborted || this.quitting.aborted) return;
      if (!pool) continue;
      const { surveys } = await this.survey();
      if (ranks.hasJoined && !surveys.some(({ address }) => address === coordinator)) continue;
      const better = chooseCoordinator(join.group ?? "", surveys);
      if (over.aborted || !better || better === coordinator) continue;
      this.logger.info(`moving to the coordinator at ${better}`);
      return;
    }
  }

  private async choose(): Promise<string | undefined> {
    const { pool, join } = this.settings;
    if (!pool) return join.coordinator;
    const { surveys, misses, isRefused } = await this.survey();
    if (isRefused) throw new UserError(misses[0]);
    return chooseCoordinator(join.group ?? "", surveys);
  }

  private async survey() {
    const { join, localRanks, pool } = this.settings;
    const found = await surveyPool(join, localRanks, pool?.resolve);
    const { surveys, misses, isRefused } = found;
    if (surveys.length > 0) this.told.clear();
    for (const miss of surveys.length > 0 || isRefused ? [] : misses) {
      if (!this.told.has(miss)) this.logger.info(`waiting for a coordinator at ${join.coordinator} (${miss})`);
      this.told.add(miss);
    }
    return found;
  }

  private async pause(ms: number): Promise<void> {
    await sleep(ms, undefined, { signal: this.quitting }).catch(() => {});
  }
}
