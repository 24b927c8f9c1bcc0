// Files and batches in OpenAI's shapes.

import type { StoredBatch } from "../batches/batch.ts";
import type { StoredFile } from "../batches/file-store.ts";
import type { Page } from "../batches/listing.ts";

export function toFileObject({ id, bytes, created_at, expires_at, filename, purpose }: StoredFile) {
  return { id, object: "file", bytes, created_at, expires_at, filename, purpose, status: "processed" } as const;
}

export function toBatchObject(batch: StoredBatch, model: string) {
  const { total = 0, completed = 0, failed = 0, input_tokens = 0, cached_tokens = 0, output_tokens = 0 } = batch;
  return {
    id: batch.id,
    object: "batch" as const,
    endpoint: batch.endpoint,
    model,
    errors: batch.errors ? { object: "list", data: batch.errors } : null,
    input_file_id: batch.input_file_id,
    completion_window: batch.completion_window,
    status: batch.status,
    output_file_id: batch.output_file_id ?? null,
    error_file_id: batch.error_file_id ?? null,
    created_at: batch.created_at,
    in_progress_at: batch.in_progress_at ?? null,
    expires_at: batch.expires_at,
    finalizing_at: batch.finalizing_at ?? null,
    completed_at: batch.completed_at ?? null,
    failed_at: batch.failed_at ?? null,
    expired_at: batch.expired_at ?? null,
    cancelling_at: batch.cancelling_at ?? null,
    cancelled_at: batch.cancelled_at ?? null,
    request_counts: { total, completed, failed },
    usage: {
      input_tokens,
      input_tokens_details: { cached_tokens },
      output_tokens,
      output_tokens_details: { reasoning_tokens: batch.reasoning_tokens ?? 0 },
      total_tokens: input_tokens + output_tokens,
    },
    metadata: batch.metadata ?? null,
  };
}

export function toList<Item extends { id: string }>({ data, hasMore }: Page<Item>, toObject: (item: Item) => object) {
  const ends = { first_id: data.at(0)?.id ?? null, last_id: data.at(-1)?.id ?? null };
  return { object: "list", data: data.map(toObject), ...ends, has_more: hasMore };
}
