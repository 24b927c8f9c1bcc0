import { setTimeout as sleep } from "node:timers/promises";
import type { Logger } from "pino";
import { loggableFault } from "../../common/redaction.ts";
import { type Engine, UnavailableError } from "../engine/engine.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { answerLine } from "./answer-line.ts";
import type { BatchStore } from "./batch-store.ts";
import type { QueueConnection } from "./connection.ts";
import { readPendingEntry } from "./entries.ts";
import type { FileStore } from "./file-store.ts";
import { JobQueue, type Taker, TEND_MS } from "./job-queue.ts";
import { BatchSteps, LINES_QUEUED_AT_ONCE, type LineJob } from "./steps.ts";

/** Lines to hold for each replica beyond those it is running, so that a place in its batch is filled at once. */
const LINES_AHEAD = 16;
const STEPS_AT_ONCE = 2;
const WARNING_GAP_MS = 60_000;

/** Lines are taken as the engine admits them. The rest stay in Redis, for whichever coordinator has room first. */
export function roomForLines(engine: Engine, held: number): ReturnType<Taker<LineJob>["room"]> {
  const ready = engine.status().filter(({ state }) => state === "ready");
  if (ready.length === 0) return "closed";
  const sum = (count: "running" | "waiting") => ready.reduce((total, replica) => total + replica[count], 0);
  // The first figure also covers lines that are being tokenized or stored, and the second live requests that wait.
  const ahead = Math.max(held - sum("running"), sum("waiting") + engine.unplaced);
  return ahead < LINES_AHEAD * ready.length ? "some" : "full";
}

/** This coordinator's part in the work on all batches of its model. */
export class BatchRunner {
  /** Lines that no coordinator has taken, as of the last TEND_MS. 0 while Redis is away. */
  waitingLines = 0;
  private readonly model: ServedModel;
  private readonly connection: QueueConnection;
  private readonly batches: BatchStore;
  private readonly logger: Logger;
  private readonly lines: JobQueue<LineJob>;
  private readonly steps: JobQueue<{ batch: string }>;
  private readonly timer: NodeJS.Timeout;
  private isTending = false;
  private warnedAt = 0;

  constructor(model: ServedModel, connection: QueueConnection, files: FileStore, batches: BatchStore, logger: Logger) {
    this.model = model;
    this.connection = connection;
    this.batches = batches;
    this.logger = logger;
    this.lines = new JobQueue("lines", connection, logger);
    this.steps = new JobQueue("steps", connection, logger);
    const steps = new BatchSteps(files, batches, this.lines, logger);
    this.lines.start({
      room: (held) => roomForLines(model.engine, held),
      run: (job, signal) => this.runLine(job, signal),
    });
    this.steps.start({
      room: (held) => (held < STEPS_AT_ONCE ? "some" : "full"),
      // A step that fails is found due again, behind the others.
      run: ({ batch }, signal) => steps.advance(batch, signal).catch((error) => this.report(error, signal)),
    });
    this.timer = setInterval(() => this.tend(), TEND_MS);
  }

  /** Only saves time: a batch that needs a step is found anyway. */
  hasten(batch: string): void {
    this.steps.add([{ id: batch, data: { batch } }]).catch(() => {});
  }

  /** Hands back what is unfinished. */
  async close(): Promise<void> {
    clearInterval(this.timer);
    await Promise.all([this.lines.stop(), this.steps.stop()]);
    await Promise.all([this.lines.close(), this.steps.close()]);
  }

  private async runLine({ batch, index }: LineJob, signal: AbortSignal): Promise<void> {
    const pending = await this.batches.readPending(batch, index);
    if (!pending) return;
    const line = { endpoint: pending.endpoint, ...readPendingEntry(batch, pending.entry) };
    const { entry, counts } = await answerLine(this.model, line, signal, this.logger);
    // A result waits here for Redis to return.
    for (;;) {
      try {
        if (await this.batches.record(batch, index, entry, counts)) this.hasten(batch);
        return;
      } catch (error) {
        this.report(error, signal);
        await sleep(TEND_MS, undefined, { signal });
      }
    }
  }

  private async tend(): Promise<void> {
    if (this.isTending) return;
    this.isTending = true;
    await this.connection.check();
    if (!this.connection.isUsable) this.waitingLines = 0;
    // Apart, since a Redis that is out of memory refuses only some of them.
    const chores = [this.lines.tend(), this.steps.tend(), this.queueDueSteps(), this.dropLines()];
    await Promise.all(chores.map((chore) => chore.catch((error) => this.report(error))));
    this.isTending = false;
  }

  private async queueDueSteps(): Promise<void> {
    const { wait, active } = await this.lines.count();
    const { pendingLines, due } = await this.batches.survey(this.lines.jobKeyPrefix, wait < LINES_QUEUED_AT_ONCE);
    this.waitingLines = Math.max(0, pendingLines - active);
    await this.steps.add(due.map((batch) => ({ id: batch, data: { batch } })));
  }

  /** Frees the engine of lines whose batch was cancelled or has expired, on whichever coordinator. */
  private async dropLines(): Promise<void> {
    const running = this.lines.running();
    const checks = [...new Set(running.map(({ data }) => data.batch))].map(async (batch) => {
      if (await this.batches.isInProgress(batch)) return;
      for (const line of running) if (line.data.batch === batch) line.abort();
    });
    await Promise.all(checks);
  }

  /** The connection logs an outage itself. Anything else repeats every TEND_MS, so is logged now and then. */
  private report(error: unknown, signal?: AbortSignal): void {
    if (signal?.aborted || !this.connection.isUsable || Date.now() - this.warnedAt < WARNING_GAP_MS) return;
    this.warnedAt = Date.now();
    if (error instanceof UnavailableError) this.logger.warn(`Batches are held up: ${error.message}`);
    else this.logger.error({ fault: loggableFault(error) }, "A batch is held up");
  }
}
