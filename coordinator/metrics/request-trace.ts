import { randomUUID } from "node:crypto";
import type { Logger } from "pino";
import type { FailureCause } from "./failure-cause.ts";
import type { Tallies } from "./tallies.ts";

export const REQUEST_ID_HEADER = "x-request-id";

/** The client's id, if it is safe to repeat in headers, replies and logs. Otherwise a new one. */
export function chooseRequestId(given: unknown): string {
  return typeof given === "string" && /^[\w.:/+=-]{1,128}$/.test(given) ? given : randomUUID();
}

/** What is known of one request, over all its choices. It holds no text. */
export class RequestTrace {
  readonly arrivedAt = performance.now();
  /** Set once the engine has taken the request. */
  tokens?: { prompt: number; cached: number; completion: number };
  queueSeconds?: number;
  firstTokenSeconds?: number;
  /** Why it failed after the engine had taken it. */
  failure?: FailureCause;

  constructor(public id: string = randomUUID()) {}
}

export interface RequestEnd {
  protocol: "http" | "grpc";
  /** As it is registered, since a URL could hold anything. */
  route: string;
  status: number | string;
  error?: FailureCause | "cancelled";
  /** A health check or a scrape. */
  isProbe: boolean;
}

/** Logs a request's one line, and counts it if it was refused. */
export function reportRequest(trace: RequestTrace, end: RequestEnd, tallies: Tallies, logger: Logger): void {
  const { protocol, route, status, error, isProbe } = end;
  if (error && error !== "cancelled" && !isProbe && !trace.tokens) tallies.refused[error]++;
  const line = {
    request_id: trace.id,
    protocol,
    route,
    status,
    error: trace.failure ?? error,
    prompt_tokens: trace.tokens?.prompt,
    cached_tokens: trace.tokens?.cached,
    completion_tokens: trace.tokens?.completion,
    queue_seconds: rounded(trace.queueSeconds),
    first_token_seconds: rounded(trace.firstTokenSeconds),
    seconds: rounded((performance.now() - trace.arrivedAt) / 1000),
  };
  logger[isProbe ? "debug" : "info"](line, "request");
}

function rounded(seconds: number | undefined): number | undefined {
  return seconds && Math.round(seconds * 1e4) / 1e4;
}
