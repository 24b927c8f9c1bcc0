export const ENDPOINTS = ["/v1/completions", "/v1/chat/completions"] as const;
export type Endpoint = (typeof ENDPOINTS)[number];

export type EndStatus = "completed" | "failed" | "expired" | "cancelled";
export type BatchStatus = "validating" | "in_progress" | "finalizing" | "cancelling" | EndStatus;

export interface BatchFault {
  code: string;
  message: string;
  param: string | null;
  /** In the input file, from 1. Null for a fault of the whole file. */
  line: number | null;
}

/** What is fixed when a batch is made. */
export interface BatchOrder {
  id: string;
  endpoint: Endpoint;
  input_file_id: string;
  input_chunks: number;
  completion_window: string;
  metadata?: Record<string, string>;
  /** How long the output and error files are kept. */
  output_seconds: number;
  created_at: number;
  expires_at: number;
}

export type StatusTimes = { [Status in Exclude<BatchStatus, "validating"> as `${Status}_at`]?: number };

/** The fields of a batch's hash in Redis. An absent count is 0. */
export interface StoredBatch extends BatchOrder, StatusTimes {
  status: BatchStatus;
  /** Absent until every line is stored. */
  total?: number;
  completed?: number;
  failed?: number;
  input_tokens?: number;
  cached_tokens?: number;
  reasoning_tokens?: number;
  output_tokens?: number;
  errors?: BatchFault[];
  output_file_id?: string;
  error_file_id?: string;
}

export function hasEnded({ status }: StoredBatch): boolean {
  return status === "completed" || status === "failed" || status === "expired" || status === "cancelled";
}
