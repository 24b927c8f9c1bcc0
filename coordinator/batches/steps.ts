import { setImmediate as nextTurn } from "node:timers/promises";
import type { Logger } from "pino";
import { type BatchFault, hasEnded, type StoredBatch } from "./batch.ts";
import { type BatchStore, type Ending, GROUP } from "./batch-store.ts";
import { type LineFault, MARKS, pendingEntry, readPendingEntry, resultEntry } from "./entries.ts";
import type { FileDraft, FileStore } from "./file-store.ts";
import { nowSeconds } from "./ids.ts";
import type { JobQueue } from "./job-queue.ts";
import { batchLimits } from "./limits.ts";
import { RequestLineReader } from "./request-line.ts";
import { linesOf } from "./text-lines.ts";

export interface LineJob {
  batch: string;
  index: number;
}

/** Fails a whole batch. */
class UnusableFile extends Error {
  readonly fault: BatchFault;

  constructor(code: string, message: string) {
    super(message);
    this.fault = { code, message, param: "input_file_id", line: null };
  }
}

const UNFINISHED: Record<"cancelled" | "expired", LineFault> = {
  cancelled: { code: "batch_cancelled", message: "The batch was cancelled before this line finished.", param: null },
  expired: { code: "batch_expired", message: "The completion window ended before this line finished.", param: null },
};

/** Lines get their jobs this many at a time, so batches take turns and a cancelled one leaves few jobs to skip. */
export const LINES_QUEUED_AT_ONCE = 1000;

/** Steps give way to live requests this often. */
const LINES_IN_TURN = 50;

/**
 * All that happens to a batch, but for running its lines. A step works out what to do from Redis alone, so one that
 * is cut off at any point is simply taken again, by any coordinator.
 */
export class BatchSteps {
  private readonly files: FileStore;
  private readonly batches: BatchStore;
  private readonly lines: JobQueue<LineJob>;
  private readonly logger: Logger;

  constructor(files: FileStore, batches: BatchStore, lines: JobQueue<LineJob>, logger: Logger) {
    this.files = files;
    this.batches = batches;
    this.lines = lines;
    this.logger = logger;
  }

  async advance(id: string, signal: AbortSignal): Promise<void> {
    for (let isQueued = false; ; ) {
      signal.throwIfAborted();
      const batch = await this.batches.read(id);
      if (!batch || hasEnded(batch)) return;
      if (batch.total === undefined) await this.validate(batch, signal);
      else if (batch.status !== "in_progress") await this.finalize(batch, signal);
      else if (nowSeconds() >= batch.expires_at) await this.batches.move(id, ["in_progress"], "finalizing");
      else if (isQueued) return;
      else {
        await this.queueLines(id);
        isQueued = true;
      }
    }
  }

  private async validate(batch: StoredBatch, signal: AbortSignal): Promise<void> {
    try {
      await this.checkLineCount(batch, signal);
      await this.batches.start(batch, await this.storeLines(batch, signal));
    } catch (error) {
      if (!(error instanceof UnusableFile)) throw error;
      await this.end(batch, { status: "failed", errors: [error.fault] });
    }
  }

  private async *inputLines({ input_file_id: id, input_chunks: chunks }: StoredBatch, signal: AbortSignal) {
    const gone = () => new UnusableFile("file_not_found", "The input file expired before the batch could read it.");
    let count = 0;
    for await (const line of linesOf(this.files.content(id, chunks, gone), batchLimits.lineBytes)) {
      if (++count % LINES_IN_TURN === 0) await nextTurn();
      signal.throwIfAborted();
      yield line;
    }
  }

  private async checkLineCount(batch: StoredBatch, signal: AbortSignal): Promise<void> {
    let count = 0;
    for await (const _ of this.inputLines(batch, signal)) {
      if (++count <= batchLimits.lines) continue;
      throw new UnusableFile("too_many_lines", `The input file has more than ${batchLimits.lines} requests. Split it.`);
    }
    if (count === 0) throw new UnusableFile("empty_file", "The input file has only blank lines.");
  }

  private async storeLines(batch: StoredBatch, signal: AbortSignal): Promise<number> {
    const reader = new RequestLineReader(batch.endpoint);
    let [stored, bytes] = [0, 0];
    const group: string[] = [];
    const store = async () => {
      await this.batches.addLines(batch.id, stored, group);
      stored += group.splice(0).length;
      bytes = 0;
    };
    for await (const line of this.inputLines(batch, signal)) {
      const request = reader.read(line);
      const name = { batchId: batch.id, line: line.number, customId: request.customId };
      const entry = "fault" in request ? resultEntry(name, null, request.fault) : pendingEntry(name, request.body);
      bytes += entry.length;
      if (group.push(entry) === GROUP.lines || bytes >= GROUP.bytes) await store();
    }
    await store();
    return stored;
  }

  private async queueLines(batch: string): Promise<void> {
    let queued = 0;
    for await (const indices of this.batches.unqueued(batch, this.lines.jobKeyPrefix)) {
      await this.lines.add(indices.map((index) => ({ id: `${batch}-${index}`, data: { batch, index } })));
      queued += indices.length;
      if (queued >= LINES_QUEUED_AT_ONCE) return;
    }
  }

  private async finalize(batch: StoredBatch, signal: AbortSignal): Promise<void> {
    const { id, total = 0, completed = 0, failed = 0 } = batch;
    const cutShort = batch.status === "cancelling" ? "cancelled" : "expired";
    const status = batch.status === "finalizing" && completed + failed === total ? "completed" : cutShort;

    const drafts = { output: this.files.draft(), error: this.files.draft() };
    const addRow = (draft: FileDraft, entry: string) => draft.write(Buffer.from(`${entry.slice(1)}\n`));
    const finish = (kind: keyof typeof drafts) =>
      drafts[kind].bytes > 0
        ? drafts[kind].finish(`${id}_${kind}.jsonl`, "batch_output", batch.output_seconds)
        : undefined;
    try {
      const errors: BatchFault[] = [];
      let outputRows = 0;
      for await (const entry of this.batches.entries(batch)) {
        signal.throwIfAborted();
        if (entry[0] === MARKS.completed) {
          outputRows++;
          await addRow(drafts.output, entry);
        } else if (entry[0] === MARKS.failed) {
          if (errors.length < batchLimits.listedErrors) errors.push(JSON.parse(entry.slice(1)).error);
          await addRow(drafts.error, entry);
        } else await addRow(drafts.error, resultEntry(readPendingEntry(id, entry).name, null, UNFINISHED[cutShort]));
      }
      // Redis went back in time meanwhile.
      if (outputRows !== completed) return;
      const files = { output: await finish("output"), error: await finish("error") };
      await this.end(batch, { status, failed: total - completed, errors: errors[0] && errors, ...files });
    } finally {
      for (const draft of Object.values(drafts)) draft.discard();
    }
  }

  private async end(batch: StoredBatch, ending: Ending): Promise<void> {
    if (!(await this.batches.end(batch, ending))) return;
    const { status, failed } = ending;
    this.logger.info({ batch: batch.id, status, completed: batch.completed ?? 0, failed }, "A batch ended");
  }
}
