import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { type Job, Queue, Worker } from "bullmq";
import type { Logger } from "pino";
import { loggableFault } from "../../common/redaction.ts";
import { UnavailableError } from "../engine/engine.ts";
import type { QueueConnection } from "./connection.ts";

/** A killed coordinator's jobs go to others this long after their last renewal. Running one twice only wastes time. */
const LOCK_MS = 4000;
export const TEND_MS = 500;
/** Between looks at an empty queue, and at a taker with no room. */
const IDLE_MS = 200;
const FULL_MS = 10;

export interface Taker<Data> {
  /** How soon to ask again follows from the answer. */
  room(held: number): "some" | "full" | "closed";
  /** Throwing hands the job back. */
  run(data: Data, signal: AbortSignal): Promise<void>;
}

interface Held<Data> {
  job: Job<Data>;
  controller: AbortController;
  done?: Promise<void>;
}

/**
 * A BullMQ queue, and this coordinator's share of its jobs. They are fetched by hand, since how many to hold changes
 * from step to step of the engine, and so that a job outlasts a restart of Redis.
 */
export class JobQueue<Data> {
  private readonly connection: QueueConnection;
  private readonly logger: Logger;
  // biome-ignore lint/suspicious/noExplicitAny: BullMQ's conditional types do not resolve for a type parameter
  private readonly queue: Queue<any>;
  private readonly worker: Worker<Data>;
  private readonly held = new Map<string, Held<Data>>();
  private nap = new AbortController();
  private taking: Promise<void> | undefined;
  private isStopped = false;
  private restUntil = 0;

  constructor(name: string, connection: QueueConnection, logger: Logger) {
    this.connection = connection;
    this.logger = logger;
    // The connection checks Redis's settings and logs its faults. Nothing is written before it has seen the format.
    const options = { connection: connection.redis, prefix: connection.keys.bullPrefix, skipVersionCheck: true };
    const defaultJobOptions = { removeOnComplete: true, removeOnFail: true };
    this.queue = new Queue(name, { ...options, skipMetasUpdate: true, defaultJobOptions }).on("error", () => {});
    const locks = { lockDuration: LOCK_MS, stalledInterval: TEND_MS, maxStalledCount: Number.MAX_SAFE_INTEGER };
    this.worker = new Worker<Data>(name, null, { ...options, ...locks }).on("error", () => {});
  }

  /** What the key of a job starts with. Its id follows. */
  get jobKeyPrefix(): string {
    return this.queue.toKey("");
  }

  /** A job whose id is already in the queue is not added again. */
  async add(jobs: { id: string; data: Data }[]): Promise<void> {
    if (jobs.length === 0) return;
    const { name } = this.queue;
    await this.connection.run(() =>
      this.queue.addBulk(jobs.map(({ id, data }) => ({ name, data, opts: { jobId: id } }))),
    );
    this.nap.abort();
  }

  count(): Promise<Record<string, number>> {
    return this.connection.run(() => this.queue.getJobCounts("wait", "active"));
  }

  /** The jobs that run here. Aborting one's signal ends it for good. */
  running(): { data: Data; abort(): void }[] {
    return [...this.held.values()].map(({ job, controller }) => ({ data: job.data, abort: () => controller.abort() }));
  }

  /** Renews this coordinator's locks, and puts back the jobs whose locks have lapsed. Call it every TEND_MS. */
  async tend(): Promise<void> {
    const tokens = [...this.held.values()].map(({ job }) => job.token as string);
    const ids = [...this.held.keys()];
    await this.connection.run(async () => {
      if (ids.length > 0) await this.worker.extendJobLocks(ids, tokens, LOCK_MS);
      await this.worker.getBackend().moveStalledJobsToWait();
    });
  }

  start(taker: Taker<Data>): void {
    this.taking = this.take(taker);
  }

  /** Takes no more jobs, and hands back those that are unfinished. */
  async stop(): Promise<void> {
    this.isStopped = true;
    this.nap.abort();
    await this.taking;
    // Each goes to the front of the queue, so the oldest goes last.
    const held = [...this.held.values()].reverse();
    for (const { controller } of held) controller.abort();
    await Promise.all(held.map(({ done }) => done));
  }

  async close(): Promise<void> {
    await Promise.all([this.worker.close(true), this.queue.close()]);
  }

  private async take(taker: Taker<Data>): Promise<void> {
    while (!this.isStopped) {
      this.nap = new AbortController();
      const room = this.connection.isUsable && Date.now() >= this.restUntil ? taker.room(this.held.size) : "closed";
      const job = room === "some" ? await this.fetch() : undefined;
      if (job) this.hold(job, taker);
      else await sleep(room === "full" ? FULL_MS : IDLE_MS, undefined, { signal: this.nap.signal }).catch(() => {});
    }
  }

  private fetch(): Promise<Job<Data> | undefined> {
    return this.connection.run(() => this.worker.getNextJob(randomUUID(), { block: false })).catch(() => undefined);
  }

  private hold(job: Job<Data>, taker: Taker<Data>): void {
    const id = job.id as string;
    const stillRunning = this.held.get(id);
    // Its lock lapsed while Redis was away. The work goes on under the new one.
    if (stillRunning) {
      stillRunning.job = job;
      return;
    }
    const held: Held<Data> = { job, controller: new AbortController() };
    this.held.set(id, held);
    held.done = this.work(id, held, taker);
  }

  private async work(id: string, held: Held<Data>, taker: Taker<Data>): Promise<void> {
    const { signal } = held.controller;
    let isDone = true;
    try {
      await taker.run(held.job.data, signal);
    } catch (error) {
      isDone = signal.aborted && !this.isStopped;
      if (!signal.aborted) this.restUntil = Date.now() + TEND_MS;
      if (!signal.aborted && !(error instanceof UnavailableError))
        this.logger.error({ fault: loggableFault(error) }, "A batch job failed");
    }
    this.held.delete(id);
    const { job } = held;
    const token = job.token as string;
    const settle = (): Promise<unknown> => (isDone ? job.moveToCompleted(null, token, false) : job.moveToWait(token));
    // If this fails the lock lapses, and the job comes round again.
    await this.connection.run(settle).catch(() => {});
  }
}
