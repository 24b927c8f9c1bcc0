import { setImmediate as nextTurn } from "node:timers/promises";
import {
  type Engine,
  type ReplicaStatus,
  type ScoredToken,
  type TokenRequest,
  type TokenUpdate,
  UnavailableError,
} from "../../coordinator/engine/engine.ts";

export interface Script {
  /** Every request's reply. A request that wants more waits until it is aborted or the engine fails. */
  tokens: number[];
  tokensPerUpdate?: number;
  /** The alternatives listed at every position, likeliest first, at -0.5, -1, -1.5 and so on. */
  alternatives?: number[];
  cachedTokens?: number;
  queueSeconds?: number;
}

/** The log-probability of a token that is not among the script's alternatives. */
export const UNLIKELY = -20;

/** Plays a script in place of a model, and records what it was asked. */
export class ScriptedEngine implements Engine {
  maxModelLen = 64;
  unplaced = 0;
  readonly started = Promise.resolve(undefined);
  lengthLimitedBy: "context" | "pool" = "context";
  script: Script = { tokens: [] };
  readonly requests: TokenRequest[] = [];
  updatesRead = 0;
  /** How to fail each request that has not ended. */
  private readonly open = new Set<(error: unknown) => void>();
  private readonly listeners: (() => void)[] = [];
  private state: ReplicaStatus["state"] = "ready";
  private reason: string | undefined;

  get openRequests(): number {
    return this.open.size;
  }

  checkRoom(): void {
    if (this.state !== "ready") throw new UnavailableError(this.reason);
  }

  generate(request: TokenRequest, signal: AbortSignal): AsyncIterable<TokenUpdate> {
    this.checkRoom();
    this.requests.push(request);
    const failure = new AbortController();
    const fail = (error: unknown) => {
      this.open.delete(fail);
      failure.abort(error);
    };
    this.open.add(fail);
    signal.addEventListener("abort", () => fail(signal.reason));
    return this.play(request, failure.signal, () => this.open.delete(fail));
  }

  fail(reason: string, state: ReplicaStatus["state"] = "failed"): void {
    this.state = state;
    this.reason = reason;
    this.failRequests(new UnavailableError(reason));
    for (const listener of this.listeners) listener();
  }

  failRequests(error: Error): void {
    for (const fail of this.open) fail(error);
  }

  status(): ReplicaStatus[] {
    const rank = {
      rank: 0,
      pid: 4242,
      host: "node-1",
      device: "cpu",
      deviceName: "cpu",
      queryHeads: [0, 1],
      cacheHeads: [0],
      kernelForm: "avx2",
      weightBytes: 5_000_000_000,
      poolBytes: 4096,
      kvBytes: { device: 1024, host: 0, redis: 0 },
      pages: { free: 5, held: 2, cached: 1 },
    };
    const { state, reason } = this;
    const counts = { waiting: 3, preemptions: 7, draftedTokens: 9, acceptedTokens: 5, policySeconds: 0.5 };
    const pool = { kvUsage: 0.25, poolBlocks: 8 };
    return [{ name: "0", failures: 2, ...pool, state, reason, running: this.open.size, ...counts, ranks: [rank] }];
  }

  onStateChange(listener: () => void): void {
    this.listeners.push(listener);
  }

  async drain(): Promise<void> {
    this.fail("The server is shutting down", "draining");
  }

  async close(): Promise<void> {
    this.fail("The server is shutting down", "stopped");
  }

  private async *play(request: TokenRequest, failure: AbortSignal, release: () => void): AsyncGenerator<TokenUpdate> {
    const { tokensPerUpdate = 1, cachedTokens = 0 } = this.script;
    const stopAt = this.script.tokens.slice(0, request.maxTokens).findIndex((token) => request.stopTokens.has(token));
    const length = stopAt < 0 ? request.maxTokens : stopAt + 1;
    const reply = this.script.tokens.slice(0, length);
    const score = (token: number) => this.score(token, request.topLogprobs);
    try {
      for (let at = 0; at < reply.length || (at === 0 && length === 0); at += tokensPerUpdate) {
        await nextTurn();
        failure.throwIfAborted();
        const ends = reply.length === length && at + tokensPerUpdate >= length;
        this.updatesRead++;
        yield {
          promptScores:
            at === 0 && request.scorePrompt ? request.prompt.slice(request.scoreFrom ?? 1).map(score) : undefined,
          tokens: reply.slice(at, at + tokensPerUpdate).map(score),
          cachedTokens,
          queueSeconds: at === 0 ? this.script.queueSeconds : undefined,
          kv: { denseBytes: 5_000_000_000, heldBytes: 1024, prefillReadFraction: 1, decodeReadFraction: 0.25 },
          finish: ends ? (stopAt < 0 ? "length" : "stop") : undefined,
        };
        if (ends) return;
      }
      if (!failure.aborted) await new Promise((resolve) => failure.addEventListener("abort", resolve));
      throw failure.reason;
    } finally {
      release();
    }
  }

  private score(token: number, topLogprobs: number | undefined): ScoredToken {
    if (topLogprobs === undefined) return { token };
    const top = (this.script.alternatives ?? []).map((other, place) => ({ token: other, logprob: -(place + 1) / 2 }));
    const logprob = top.find((other) => other.token === token)?.logprob ?? UNLIKELY;
    return { token, logprob, top: top.slice(0, topLogprobs) };
  }
}
