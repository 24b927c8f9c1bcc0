import type { FailureCause } from "./failure-cause.ts";
import { Histogram } from "./histogram.ts";

// The bounds are vLLM's, so that its alerts and recording rules find the `le` that they name.
const FIRST_TOKEN_SECONDS = [
  0.001, 0.005, 0.01, 0.02, 0.04, 0.06, 0.08, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 20, 40, 80, 160, 640, 2560,
];
const TOKEN_SECONDS = [0.01, 0.025, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.75, 1, 2.5, 5, 7.5, 10, 20, 40, 80];
const REQUEST_SECONDS = [0.3, 0.5, 0.8, 1, 1.5, 2, 2.5, 5, 10, 15, 20, 30, 40, 50, 60, 120, 240, 480, 960, 1920, 7680];

/** 1, 2, 5, 10, 20 and so on. */
function lengthBounds(longest: number): number[] {
  const bounds: number[] = [];
  for (let decade = 1; decade <= longest; decade *= 10) bounds.push(decade, 2 * decade, 5 * decade);
  return bounds.filter((bound) => bound <= longest);
}

/** What a server has counted of its requests. As in vLLM, each choice counts as a request. */
export class Tallies {
  promptTokens = 0;
  cachedTokens = 0;
  generatedTokens = 0;
  /** Choices that are not yet with the engine, since they wait for another to compute their prompt. */
  readonly heldBack = { live: 0, background: 0 };
  readonly finished = { stop: 0, length: 0, abort: 0 };
  /** Calls over HTTP or gRPC that ended with an error before the engine had them. Each series starts at 0, for `rate`. */
  readonly refused: Record<FailureCause, number> = {
    unauthenticated: 0,
    invalid: 0,
    too_large: 0,
    not_found: 0,
    overloaded: 0,
    unavailable: 0,
    lethal: 0,
    internal: 0,
  };
  /** Choices that the engine had taken. */
  readonly failed: Partial<Record<FailureCause, number>> = { unavailable: 0, lethal: 0, internal: 0 };

  readonly firstToken = new Histogram(FIRST_TOKEN_SECONDS);
  readonly tokenGap = new Histogram(TOKEN_SECONDS);
  readonly meanTokenGap = new Histogram(TOKEN_SECONDS);
  readonly endToEnd = new Histogram(REQUEST_SECONDS);
  readonly queue = new Histogram(REQUEST_SECONDS);
  readonly prefill = new Histogram(REQUEST_SECONDS);
  readonly decode = new Histogram(REQUEST_SECONDS);
  readonly promptLength: Histogram;
  readonly replyLength: Histogram;

  constructor(contextLength: number) {
    this.promptLength = new Histogram(lengthBounds(contextLength));
    this.replyLength = new Histogram(lengthBounds(contextLength));
  }
}
