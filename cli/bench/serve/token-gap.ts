// How long streams wait for their next token while another request's long prompt prefills.
import { setMaxListeners } from "node:events";
import { setTimeout as sleep } from "node:timers/promises";
import { gapsOf } from "../rates.ts";
import { freshPrompt, type Load, type Session } from "./load.ts";
import type { Scenario } from "./scenarios.ts";
import { attempt, type Outcome } from "./target.ts";

const STREAM_PROMPT_TOKENS = 128;
const POLL_MS = 5;

/** Whole gaps, of which any part lies between the two times. A stream that stalls throughout has one. */
export function gapsDuring(arrivals: number[], from: number, to: number): number[] {
  return gapsOf(arrivals).filter((_, index) => arrivals[index + 1] > from && arrivals[index] < to);
}

/** The outcome is the long request's, but its gaps are those of the other streams. */
async function disturbStreams(session: Session, longTokens: number, streamCount: number): Promise<Outcome> {
  const { target, model, timeoutSeconds, signal } = session;
  const long = { model, prompt: freshPrompt(longTokens), maxTokens: 1 };
  const promptTokens = Math.min(STREAM_PROMPT_TOKENS, Math.ceil(longTokens / 8));
  const measured = new AbortController();
  setMaxListeners(0, measured.signal);
  let broken: Outcome | undefined;
  /** A reply that ends early is followed by another. `replies` gets the arrivals of each. */
  const keepDecoding = async (replies: number[][]) => {
    while (!broken) {
      const arrivals: number[] = [];
      replies.push(arrivals);
      // As long as the long request, which is known to fit.
      const request = { model, prompt: freshPrompt(promptTokens), maxTokens: longTokens + 1 - promptTokens };
      const onPiece = (at: number) => void arrivals.push(at);
      const outcome = await attempt(target, request, { timeoutSeconds, signal: measured.signal, onPiece });
      if (outcome.status !== "completed") broken ??= outcome;
    }
  };
  const streams = Array.from({ length: streamCount }, (): number[][] => []);
  const decoding = Promise.all(streams.map(keepDecoding));
  const untilAllDecodeAfter = async (time: number) => {
    const decodes = (replies: number[][]) => replies.some((arrivals) => (arrivals.at(-1) ?? 0) > time);
    while (!broken && !signal.aborted && !streams.every(decodes)) await sleep(POLL_MS);
  };
  try {
    await untilAllDecodeAfter(0);
    const outcome = broken ?? (await attempt(target, long, { timeoutSeconds, signal }));
    if (outcome.status !== "completed") return outcome;
    const { startedAt, firstTokenAt } = outcome;
    await untilAllDecodeAfter(firstTokenAt);
    const gaps = streams.flat().flatMap((arrivals) => gapsDuring(arrivals, startedAt, firstTokenAt));
    return broken ?? { ...outcome, gaps };
  } finally {
    measured.abort();
    await decoding;
  }
}

export async function measureTokenGaps(session: Session, scenario: Scenario, load: Load): Promise<Outcome[]> {
  const outcomes: Outcome[] = [];
  while (outcomes.length < load.num_prompts && !session.signal.aborted) {
    outcomes.push(await disturbStreams(session, scenario.prompt_tokens[1], load.max_concurrency ?? 1));
  }
  return outcomes;
}
