import type { Logger } from "pino";
import { OverloadedError } from "../engine/engine.ts";
import { InvalidRequestError, quoted } from "../generation/errors.ts";
import type { ServedModel } from "../generation/served-model.ts";
import type { StoredBatch } from "./batch.ts";
import { BatchStore } from "./batch-store.ts";
import {
  checkEndpoint,
  checkFilename,
  checkMetadata,
  checkPage,
  checkPurpose,
  type Expiry,
  keepSeconds,
  type ListRequest,
  windowSeconds,
} from "./checks.ts";
import { QueueConnection } from "./connection.ts";
import { BatchApiError, fileTooLarge } from "./errors.ts";
import { FileStore, type StoredFile } from "./file-store.ts";
import { newId, nowSeconds } from "./ids.ts";
import { batchLimits } from "./limits.ts";
import type { Page } from "./listing.ts";
import { BatchRunner } from "./runner.ts";

export interface UploadDetails extends Expiry {
  filename?: string;
  purpose?: string;
}

/** Content, or some of the details. A form may send those before the content or after it. */
export type UploadPart = Buffer | UploadDetails;

export interface BatchRequest {
  inputFileId: string;
  endpoint: string;
  completionWindow?: string;
  metadata?: Record<string, string>;
  outputExpiry?: Expiry;
}

const notFound = (kind: string, id: string) => new BatchApiError("not-found", `There is no ${kind} ${quoted(id)}.`);

/** Files and batches, in no protocol's terms. Only `open.ts` imports its code, so that BullMQ loads only if needed. */
export class BatchService {
  readonly runner: BatchRunner;
  private readonly connection: QueueConnection;
  private readonly files: FileStore;
  private readonly batches: BatchStore;

  private constructor(model: ServedModel, connection: QueueConnection, logger: Logger) {
    this.connection = connection;
    this.files = new FileStore(connection);
    this.batches = new BatchStore(connection);
    this.runner = new BatchRunner(model, connection, this.files, this.batches, logger);
  }

  /** Succeeds with Redis down too. */
  static async open(model: ServedModel, redisUrl: string, logger: Logger): Promise<BatchService> {
    const connection = new QueueConnection(redisUrl, model.name, logger);
    await connection.firstAttempt();
    return new BatchService(model, connection, logger);
  }

  async close(): Promise<void> {
    await this.runner.close();
    this.connection.close();
  }

  async uploadFile(parts: AsyncIterable<UploadPart>): Promise<StoredFile> {
    const draft = this.files.draft();
    const details: UploadDetails = {};
    try {
      for await (const part of parts) {
        if (Buffer.isBuffer(part)) {
          if (draft.bytes + part.length > batchLimits.fileBytes) throw fileTooLarge();
          await draft.write(part);
        } else {
          Object.assign(details, part);
          // Now as well as at the end, to spare the client the rest of a file that will be refused.
          checkDetails({ purpose: "batch", ...details });
        }
      }
      const { filename, seconds } = checkDetails(details);
      if (draft.bytes === 0) throw new InvalidRequestError("The file is missing or empty.", "file");
      const file = await draft.finish(filename, "batch", seconds);
      await this.files.publish(file);
      return file;
    } catch (error) {
      draft.discard();
      throw error;
    }
  }

  async file(id: string): Promise<StoredFile> {
    const file = await this.files.read(id);
    if (!file) throw notFound("file", id);
    return file;
  }

  async listFiles(request: ListRequest, purpose?: string): Promise<Page<StoredFile>> {
    const most = batchLimits.filesInPage;
    return this.files.list(checkPage(request, "file-", { usual: most, most }), purpose);
  }

  content({ id, chunks }: StoredFile): AsyncIterable<Buffer> {
    return this.files.content(id, chunks, () => notFound("file", id));
  }

  async deleteFile(id: string): Promise<void> {
    await this.files.delete((await this.file(id)).id);
  }

  async createBatch(request: BatchRequest): Promise<StoredBatch> {
    const { inputFileId, metadata, completionWindow = "24h" } = request;
    const endpoint = checkEndpoint(request.endpoint);
    const window = windowSeconds(completionWindow);
    const outputSeconds = keepSeconds(request.outputExpiry ?? {}, "output_expires_after");
    checkMetadata(metadata);
    const file = await this.file(inputFileId);
    if (file.purpose !== "batch") {
      throw new InvalidRequestError(`${file.id} holds the results of a batch, not requests.`, "input_file_id");
    }

    const now = nowSeconds();
    const order = {
      id: newId("batch_"),
      endpoint,
      input_file_id: file.id,
      input_chunks: file.chunks,
      completion_window: completionWindow,
      metadata,
      output_seconds: outputSeconds,
      created_at: now,
      expires_at: now + window,
    };
    const outcome = await this.batches.create(order);
    if (outcome === "no-file") throw notFound("file", inputFileId);
    if (outcome === "full") {
      throw new OverloadedError(`${batchLimits.openBatches} batches are unfinished. Wait for some, or cancel them.`);
    }
    this.runner.hasten(order.id);
    return { ...order, status: "validating" };
  }

  async batch(id: string): Promise<StoredBatch> {
    const batch = await this.batches.read(id);
    if (!batch) throw notFound("batch", id);
    return batch;
  }

  async listBatches(request: ListRequest): Promise<Page<StoredBatch>> {
    return this.batches.list(checkPage(request, "batch_", { usual: 20, most: batchLimits.batchesInPage }));
  }

  async cancelBatch(id: string): Promise<StoredBatch> {
    await this.batches.move((await this.batch(id)).id, ["validating", "in_progress"], "cancelling");
    const batch = await this.batch(id);
    if (!batch.cancelling_at) throw new InvalidRequestError(`The batch cannot be cancelled: it is ${batch.status}.`);
    this.runner.hasten(id);
    return batch;
  }
}

function checkDetails(details: UploadDetails): { filename: string; seconds: number } {
  checkPurpose(details.purpose);
  return { filename: checkFilename(details.filename || "batch.jsonl"), seconds: keepSeconds(details, "expires_after") };
}
