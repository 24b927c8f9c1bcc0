import type { Choice } from "../generation/choice.ts";
import { causeOfEngineFailure } from "./failure-cause.ts";
import type { RequestTrace } from "./request-trace.ts";
import type { Tallies } from "./tallies.ts";

const secondsBetween = (start: number, end: number) => (end - start) / 1000;

/** Times and counts one choice, from when its request was accepted. */
export class ChoiceMeter {
  private readonly acceptedAt = performance.now();
  private heldSeconds = 0;
  private firstAt?: number;
  private latestAt?: number;
  private ended = false;

  constructor(
    private readonly tallies: Tallies,
    private readonly trace: RequestTrace,
  ) {}

  /** It goes to the engine only now. The wait counts as time in the queue. */
  released(): void {
    this.heldSeconds = secondsBetween(this.acceptedAt, performance.now());
  }

  /** The next gap is a slow reader's doing, and says nothing of the engine. */
  stalled(): void {
    this.latestAt = undefined;
  }

  count(piece: Choice, queueSeconds = 0): void {
    const now = performance.now();
    if (this.firstAt === undefined) this.countFirst(piece, this.heldSeconds + queueSeconds, now);
    else if (this.latestAt !== undefined) this.tallies.tokenGap.observe(secondsBetween(this.latestAt, now));
    this.firstAt ??= now;
    this.latestAt = now;
    this.tallies.generatedTokens += piece.tokens.length;
    if (piece.finish) this.countLast(piece, piece.finish, secondsBetween(this.firstAt, now), now);
  }

  /** This and `failed` do nothing to a choice that has ended. */
  abandoned(): void {
    if (!this.ended) this.tallies.finished.abort++;
    this.ended = true;
  }

  failed(error: unknown): void {
    if (this.ended) return;
    this.ended = true;
    const cause = causeOfEngineFailure(error);
    this.tallies.failed[cause] = (this.tallies.failed[cause] ?? 0) + 1;
    this.trace.failure = cause;
  }

  private countFirst({ usage }: Choice, queueSeconds: number, now: number): void {
    const { tallies, trace } = this;
    const seconds = secondsBetween(trace.arrivedAt, now);
    trace.queueSeconds ??= queueSeconds;
    trace.firstTokenSeconds ??= seconds;
    tallies.promptTokens += usage.promptTokens;
    tallies.cachedTokens += usage.cachedTokens;
    tallies.firstToken.observe(seconds);
    tallies.queue.observe(queueSeconds);
    tallies.prefill.observe(Math.max(0, secondsBetween(this.acceptedAt, now) - queueSeconds));
  }

  private countLast({ usage }: Choice, finish: "stop" | "length", decodeSeconds: number, now: number): void {
    const { tallies } = this;
    this.ended = true;
    tallies.finished[finish]++;
    tallies.endToEnd.observe(secondsBetween(this.trace.arrivedAt, now));
    tallies.decode.observe(decodeSeconds);
    if (usage.completionTokens > 1) tallies.meanTokenGap.observe(decodeSeconds / (usage.completionTokens - 1));
    tallies.promptLength.observe(usage.promptTokens);
    tallies.replyLength.observe(usage.completionTokens);
  }
}
