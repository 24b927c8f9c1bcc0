import { messageOf } from "../../../common/errors.ts";
import type { OnPiece } from "../client.ts";
import { gapsOf } from "../rates.ts";
import type { Timing } from "../server.ts";

export interface TokenRequest {
  /** The name that the server knows its model by. */
  model: string;
  prompt: number[];
  maxTokens: number;
}

export interface ModelCard {
  name: string;
  /** Not every server tells. */
  maxLength?: number;
}

/** A server under load, over one protocol. */
export interface Target {
  /** Of the model with this name, or else the first. */
  describe(name?: string): Promise<ModelCard>;
  /** Greedy, and past end tokens. */
  stream(request: TokenRequest, signal: AbortSignal, onPiece?: OnPiece): Promise<Timing>;
  /** Whether an error of `stream` says that the server is overloaded. */
  isRefusal(error: unknown): boolean;
  close(): void;
}

/** Times are in milliseconds. */
export interface Completed {
  status: "completed";
  startedAt: number;
  firstTokenAt: number;
  endedAt: number;
  gaps: number[];
  promptTokens: number;
  outputTokens: number;
  cachedTokens: number;
}

export type Outcome =
  | Completed
  | { status: "refused" | "cancelled"; startedAt: number; endedAt: number }
  | { status: "failed"; startedAt: number; endedAt: number; error: string };

export interface Attempt {
  timeoutSeconds: number;
  /** When the request should have been sent, if latency counts from then. */
  dueAt?: number;
  /** Cancels the request. */
  signal?: AbortSignal;
  onPiece?: OnPiece;
}

export const DESCRIBE_TIMEOUT_MS = 30_000;

function checkTotals({ arrivals, tokens, promptTokens }: Timing, { prompt, maxTokens }: TokenRequest): void {
  if (promptTokens === undefined) throw new Error("the stream ended without its usage");
  if (arrivals.length === 0) throw new Error("the stream held no token");
  if (tokens !== maxTokens) throw new Error(`the reply had ${tokens} tokens of ${maxTokens}`);
  if (promptTokens !== prompt.length) {
    throw new Error(`the server counted ${promptTokens} prompt tokens of ${prompt.length}`);
  }
}

/** Sends one request. Whatever becomes of it is an outcome, and never an exception. */
export async function attempt(target: Target, request: TokenRequest, options: Attempt): Promise<Outcome> {
  const { timeoutSeconds, dueAt: startedAt = performance.now(), signal, onPiece } = options;
  const ended = new AbortController();
  const end = () => ended.abort();
  const deadline = setTimeout(end, 1000 * timeoutSeconds);
  signal?.addEventListener("abort", end);
  try {
    signal?.throwIfAborted();
    const timing = await target.stream(request, ended.signal, onPiece);
    checkTotals(timing, request);
    const { arrivals, tokens: outputTokens, cachedTokens } = timing;
    const times = { startedAt, firstTokenAt: arrivals[0], endedAt: arrivals[arrivals.length - 1] };
    const tokens = { promptTokens: request.prompt.length, outputTokens, cachedTokens };
    return { status: "completed", ...times, gaps: gapsOf(arrivals), ...tokens };
  } catch (error) {
    const times = { startedAt, endedAt: performance.now() };
    if (signal?.aborted) return { status: "cancelled", ...times };
    if (target.isRefusal(error)) return { status: "refused", ...times };
    const reason = ended.signal.aborted ? `it had not ended after ${timeoutSeconds} s` : messageOf(error);
    return { status: "failed", ...times, error: reason };
  } finally {
    clearTimeout(deadline);
    signal?.removeEventListener("abort", end);
  }
}
