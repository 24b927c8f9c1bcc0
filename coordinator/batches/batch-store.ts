import type { BatchOrder, BatchStatus, Endpoint, EndStatus, StoredBatch } from "./batch.ts";
import * as scripts from "./batch-scripts.ts";
import { lostWrites, type QueueConnection, type ScriptArgument } from "./connection.ts";
import type { StoredFile } from "./file-store.ts";
import { isId, nowSeconds } from "./ids.ts";
import { batchLimits } from "./limits.ts";
import { listPage, type Page, type PageRequest } from "./listing.ts";

/** The most that one command carries, beyond its first line. */
export const GROUP = { lines: 500, bytes: 1024 * 1024 };

/** Every other field of the hash is JSON, which for a number is what HINCRBY reads. */
const TEXT_FIELDS = new Set(
  "id endpoint input_file_id completion_window status output_file_id error_file_id".split(" "),
);

function toFields(batch: Partial<StoredBatch>): string[] {
  return Object.entries(batch).flatMap(([name, value]) =>
    value === undefined ? [] : [name, TEXT_FIELDS.has(name) ? String(value) : JSON.stringify(value)],
  );
}

export type Counts = Pick<
  StoredBatch,
  "completed" | "failed" | "input_tokens" | "cached_tokens" | "output_tokens" | "reasoning_tokens"
>;

export interface Ending extends Pick<StoredBatch, "errors" | "failed"> {
  status: EndStatus;
  output?: StoredFile;
  error?: StoredFile;
}

/** Batches and their lines in Redis. A line's index counts from 0 and skips blank lines; entries.ts has its entry. */
export class BatchStore {
  private readonly connection: QueueConnection;

  constructor(connection: QueueConnection) {
    this.connection = connection;
  }

  create(order: BatchOrder): Promise<"created" | "no-file" | "full"> {
    const { keys } = this.connection;
    const settings = [order.id, batchLimits.openBatches, order.expires_at - order.created_at, keys.batch("")];
    const fields = toFields({ ...order, status: "validating" });
    return this.run(scripts.CREATE, order.id, [...settings, ...fields], [...this.inputKeys(order), keys.batches]);
  }

  async read(id: string): Promise<StoredBatch | undefined> {
    const { keys } = this.connection;
    const hash = await this.connection.run<Record<string, string>>(async (redis) =>
      isId("batch_", id) ? redis.hgetall(keys.batch(id)) : {},
    );
    const fields = Object.entries(hash).map(([name, text]) => [name, TEXT_FIELDS.has(name) ? text : JSON.parse(text)]);
    return fields.length > 0 ? Object.fromEntries(fields) : undefined;
  }

  async isInProgress(id: string): Promise<boolean> {
    return (
      (await this.connection.run((redis) => redis.hget(this.connection.keys.batch(id), "status"))) === "in_progress"
    );
  }

  list(page: PageRequest): Promise<Page<StoredBatch>> {
    return listPage(this.connection, this.connection.keys.batches, page, (id) => this.read(id));
  }

  /** Does nothing unless the batch has one of the statuses `from`. */
  async move(id: string, from: BatchStatus[], to: BatchStatus): Promise<void> {
    await this.run(scripts.MOVE, id, [to, nowSeconds(), ...from]);
  }

  async addLines(id: string, firstIndex: number, entries: string[]): Promise<void> {
    await this.run(scripts.ADD_LINES, id, [id, firstIndex, ...entries]);
  }

  async start(batch: StoredBatch, total: number): Promise<void> {
    const args = [batch.id, total, nowSeconds()];
    if (!(await this.run(scripts.START, batch.id, args, this.inputKeys(batch)))) throw lostWrites();
  }

  /** The indices of pending lines that have no job, in order and a group at a time. */
  async *unqueued(id: string, lineJobPrefix: string): AsyncGenerator<number[]> {
    for (let from = 0; ; ) {
      const args = [`${lineJobPrefix}${id}-`, from, GROUP.lines];
      const [last, ...indices] = (await this.run<string[]>(scripts.FIND_UNQUEUED, id, args)).map(Number);
      if (last === undefined) return;
      yield indices;
      from = last + 1;
    }
  }

  /** Nothing if the line has its result, or its batch takes no more. */
  async readPending(id: string, index: number): Promise<{ endpoint: Endpoint; entry: string } | undefined> {
    const [endpoint, entry] = await this.run<[Endpoint, string?]>(scripts.READ_PENDING, id, [index]);
    return entry ? { endpoint, entry } : undefined;
  }

  /** Says whether it was the batch's last. */
  async record(id: string, index: number, entry: string, counts: Counts): Promise<boolean> {
    return (await this.run(scripts.RECORD, id, [index, entry, nowSeconds(), ...toFields(counts)])) === 1;
  }

  /** The entries of all lines in order, a group at a time. */
  async *entries({ id, total = 0 }: StoredBatch): AsyncGenerator<string> {
    for (let index = 0; index < total; ) {
      const group = await this.run<string[]>(scripts.READ_LINES, id, [index, GROUP.lines, GROUP.bytes]);
      if (group.length === 0) throw lostWrites();
      index += group.length;
      yield* group;
    }
  }

  /** Does nothing, and says so, if the batch has changed since it was read. */
  async end(batch: StoredBatch, { output, error, ...ending }: Ending): Promise<boolean> {
    const { keys } = this.connection;
    const fields = {
      ...ending,
      [`${ending.status}_at`]: nowSeconds(),
      output_file_id: output?.id,
      error_file_id: error?.id,
    };
    const args = [
      ...[batch.id, batch.status, batch.completed ?? 0, batchLimits.keepSeconds, keys.file(""), keys.chunks("")],
      ...[output, error].map((file) => (file ? JSON.stringify(file) : "")),
      ...toFields(fields),
    ];
    return (await this.run(scripts.END, batch.id, args, [...this.inputKeys(batch), keys.files])) === 1;
  }

  async survey(lineJobPrefix: string, areJobsLow: boolean): Promise<{ pendingLines: number; due: string[] }> {
    const { keys } = this.connection;
    const args = [nowSeconds(), keys.batch(""), keys.pending(""), lineJobPrefix, Number(areJobsLow)];
    const [pendingLines, ...due] = await this.connection.script<[number, ...string[]]>(
      scripts.SURVEY,
      [keys.open],
      args,
    );
    return { pendingLines, due };
  }

  private inputKeys({ input_file_id: id }: BatchOrder): string[] {
    const { keys } = this.connection;
    return [keys.file(id), keys.readers(id), keys.chunks(id)];
  }

  private run<Result>(lua: string, id: string, args: ScriptArgument[], furtherKeys: string[] = []): Promise<Result> {
    const { keys } = this.connection;
    return this.connection.script(
      lua,
      [keys.batch(id), keys.lines(id), keys.pending(id), keys.open, ...furtherKeys],
      args,
    );
  }
}
