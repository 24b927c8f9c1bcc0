import type { UntypedServiceImplementation } from "@grpc/grpc-js";
import type { Logger } from "pino";
import type * as api from "../../proto/generated/headshard/v1/batches.ts";
import type { StoredBatch } from "../batches/batch.ts";
import type { StoredFile } from "../batches/file-store.ts";
import { batchesOf } from "../batches/open.ts";
import type { UploadPart } from "../batches/service.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { streaming, unary, uploading } from "./calls.ts";

/** A longer page could pass the 4 MiB that clients accept by default. */
const FILES_IN_PAGE = 1000;

export function batchService(model: ServedModel, logger: Logger): UntypedServiceImplementation {
  const service = () => batchesOf(model);
  const withBatch = (batch: StoredBatch) => ({ batch: toBatch(batch, model.name) });

  return {
    UploadFile: uploading<api.UploadFileRequest, api.UploadFileResponse>(logger, async (requests) => ({
      file: toFile(await service().uploadFile(toParts(requests))),
    })),

    GetFile: unary<api.GetFileRequest, api.GetFileResponse>(logger, async ({ id }) => ({
      file: toFile(await service().file(id)),
    })),

    ListFiles: unary<api.ListFilesRequest, api.ListFilesResponse>(logger, async (request) => {
      const page = {
        after: request.after,
        limit: request.limit ?? FILES_IN_PAGE,
        order: request.oldestFirst ? "asc" : "desc",
      };
      const { data, hasMore } = await service().listFiles(page, request.purpose);
      return { files: data.map(toFile), hasMore };
    }),

    DownloadFile: streaming<api.DownloadFileRequest, api.DownloadFileResponse>(logger, async ({ id }, signal, send) => {
      for await (const content of service().content(await service().file(id))) {
        await send({ content });
        signal.throwIfAborted();
      }
    }),

    DeleteFile: unary<api.DeleteFileRequest, api.DeleteFileResponse>(logger, async ({ id }) => {
      await service().deleteFile(id);
      return {};
    }),

    CreateBatch: unary<api.CreateBatchRequest, api.CreateBatchResponse>(logger, async (request) => {
      const batch = await service().createBatch({
        inputFileId: request.inputFileId,
        endpoint: request.endpoint,
        completionWindow: request.completionWindow || undefined,
        metadata: Object.keys(request.metadata).length > 0 ? request.metadata : undefined,
        outputExpiry: { seconds: request.outputExpiresAfterSeconds ?? undefined },
      });
      return withBatch(batch);
    }),

    GetBatch: unary<api.GetBatchRequest, api.GetBatchResponse>(logger, async ({ id }) =>
      withBatch(await service().batch(id)),
    ),

    ListBatches: unary<api.ListBatchesRequest, api.ListBatchesResponse>(logger, async ({ after, limit }) => {
      const { data, hasMore } = await service().listBatches({ after, limit: limit ?? undefined });
      return { batches: data.map((batch) => toBatch(batch, model.name)), hasMore };
    }),

    CancelBatch: unary<api.CancelBatchRequest, api.CancelBatchResponse>(logger, async ({ id }) =>
      withBatch(await service().cancelBatch(id)),
    ),
  };
}

async function* toParts(requests: AsyncIterable<api.UploadFileRequest>): AsyncGenerator<UploadPart> {
  yield { purpose: "batch" };
  for await (const { content, filename, expiresAfterSeconds: seconds, last } of requests) {
    if (filename) yield { filename };
    if (typeof seconds === "number") yield { seconds };
    yield Buffer.from(content.buffer, content.byteOffset, content.length);
    if (last) return;
  }
  throw new InvalidRequestError("The upload ended with no message that sets last.", "last");
}

function toFile({ id, filename, purpose, bytes, created_at, expires_at }: StoredFile): api.File {
  return { id, filename, purpose, bytes: `${bytes}`, createdAt: `${created_at}`, expiresAt: `${expires_at}` };
}

function toBatch(batch: StoredBatch, model: string): api.Batch {
  const { total = 0, completed = 0, failed = 0, input_tokens = 0, cached_tokens = 0, output_tokens = 0 } = batch;
  return {
    id: batch.id,
    model,
    endpoint: batch.endpoint,
    inputFileId: batch.input_file_id,
    completionWindow: batch.completion_window,
    metadata: Object.fromEntries(Object.entries(batch.metadata ?? {}).map((pair) => pair.map(wellFormed))),
    status: `BATCH_STATUS_${batch.status.toUpperCase()}` as api.BatchStatus,
    requestCounts: { total, completed, failed },
    usage: { inputTokens: `${input_tokens}`, cachedTokens: `${cached_tokens}`, outputTokens: `${output_tokens}` },
    errors: (batch.errors ?? []).map((fault) => ({
      ...fault,
      message: wellFormed(fault.message),
      param: fault.param ?? "",
    })),
    outputFileId: batch.output_file_id ?? "",
    errorFileId: batch.error_file_id ?? "",
    createdAt: `${batch.created_at}`,
    expiresAt: `${batch.expires_at}`,
    inProgressAt: batch.in_progress_at?.toString(),
    finalizingAt: batch.finalizing_at?.toString(),
    completedAt: batch.completed_at?.toString(),
    failedAt: batch.failed_at?.toString(),
    expiredAt: batch.expired_at?.toString(),
    cancellingAt: batch.cancelling_at?.toString(),
    cancelledAt: batch.cancelled_at?.toString(),
  };
}

/** JSON can hold half of a surrogate pair, for which a protobuf client would refuse the whole message. */
function wellFormed(text: string): string {
  return Buffer.from(text).toString();
}
