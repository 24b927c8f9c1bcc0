// How a line is kept in Redis: a mark, then its request while it is pending, and later its row of a result file.

import type { BatchFault } from "./batch.ts";

export const MARKS = { pending: "?", completed: "+", failed: "-" } as const;

/** Which line of which batch a row answers. */
export interface LineName {
  batchId: string;
  line: number;
  customId: string | null;
}

export type LineFault = Omit<BatchFault, "line">;

export interface LineResponse {
  status_code: number;
  request_id: string;
  body: object;
}

export function pendingEntry({ line, customId }: LineName, body: string): string {
  return `${MARKS.pending}${JSON.stringify([line, customId])}\n${body}`;
}

export function readPendingEntry(batchId: string, entry: string): { name: LineName; body: string } {
  const end = entry.indexOf("\n");
  const [line, customId] = JSON.parse(entry.slice(1, end));
  return { name: { batchId, line, customId }, body: entry.slice(end + 1) };
}

export function rowIdOf({ batchId, line }: LineName): string {
  return `${batchId.replace("batch_", "batch_req_")}_${line}`;
}

export function resultEntry(name: LineName, response: LineResponse | null, fault?: LineFault): string {
  const { line, customId } = name;
  const error = fault ? { ...fault, message: `Line ${line}: ${fault.message}`, line } : null;
  const row = JSON.stringify({ id: rowIdOf(name), custom_id: customId, line, response, error });
  // JSON lets these stand, but readers such as Python's splitlines would break the row at them.
  const unbroken = row.replace(
    /[\u0085\u2028\u2029]/g,
    (end) => `\\u${end.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
  return (fault ? MARKS.failed : MARKS.completed) + unbroken;
}
