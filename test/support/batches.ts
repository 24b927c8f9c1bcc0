import type OpenAI from "openai";
import { toFile } from "openai";
import { expect, vi } from "vitest";

export const COMPLETIONS = "/v1/completions";

export function requestLine(custom_id: unknown, body: unknown, url = COMPLETIONS): string {
  return JSON.stringify({ custom_id, method: "POST", url, body });
}

export async function upload(openai: OpenAI, content: string | Buffer, name = "input.jsonl") {
  return openai.files.create({ file: await toFile(Buffer.from(content), name), purpose: "batch" });
}

export async function submit(openai: OpenAI, content: string | Buffer, params: object = {}) {
  const { id } = await upload(openai, content);
  return openai.batches.create({ input_file_id: id, endpoint: COMPLETIONS, completion_window: "24h", ...params });
}

/** Polls through faults of the server, until `holds`. */
export function untilBatch(openai: OpenAI, id: string, holds: (batch: OpenAI.Batch) => boolean, timeout = 30_000) {
  const poll = async () => {
    const batch = await openai.batches.retrieve(id);
    expect(holds(batch), JSON.stringify(batch)).toBe(true);
    return batch;
  };
  return vi.waitFor(poll, { timeout, interval: 50 });
}

async function rowsOf(openai: OpenAI, fileId: string | undefined) {
  const text = fileId ? await (await openai.files.content(fileId)).text() : "";
  return text
    .split("\n")
    .slice(0, -1)
    .map((row) => JSON.parse(row));
}

/** Waits for a batch's end, and reads its files. */
export async function resultsOf(openai: OpenAI, id: string, timeout?: number) {
  const hasEnded = ({ status }: OpenAI.Batch) => ["completed", "failed", "expired", "cancelled"].includes(status);
  const batch = await untilBatch(openai, id, hasEnded, timeout);
  return {
    batch,
    output: await rowsOf(openai, batch.output_file_id),
    errors: await rowsOf(openai, batch.error_file_id),
  };
}
