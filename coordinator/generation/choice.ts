import type { ScoredToken } from "../engine/engine.ts";

export interface Usage {
  promptTokens: number;
  completionTokens: number;
  cachedTokens: number;
}

/** Only the first token of an echoed prompt has no `logprob`. */
export interface PlacedToken extends ScoredToken {
  /** Where the token starts in the choice's whole text, in code points. */
  textOffset: number;
}

/** The reply to one prompt, or one piece of it. */
export interface Choice {
  index: number;
  /** In the first piece only. */
  promptTokens?: readonly number[];
  text: string;
  /** Generated tokens, including those of a stop string or an end token. */
  tokens: number[];
  /** If asked for: one for each of `tokens`, after those of an echoed prompt. */
  logprobs?: PlacedToken[];
  /** In the last piece only. */
  finish?: "stop" | "length";
  /** The request's stop string or stop token that ended the reply. */
  stopReason?: string | number;
  /** From the start of the reply. */
  usage: Usage;
}

/** A plain reply is its streamed pieces joined, so the two cannot differ. */
export function appendPiece(whole: Choice, piece: Choice): void {
  whole.text += piece.text;
  for (const token of piece.tokens) whole.tokens.push(token);
  for (const placed of piece.logprobs ?? []) whole.logprobs?.push(placed);
  whole.finish = piece.finish;
  whole.stopReason = piece.stopReason;
  whole.usage = piece.usage;
}

export function totalUsage(usages: readonly Usage[]): Usage {
  const total = { promptTokens: 0, completionTokens: 0, cachedTokens: 0 };
  for (const usage of usages) {
    total.promptTokens += usage.promptTokens;
    total.completionTokens += usage.completionTokens;
    total.cachedTokens += usage.cachedTokens;
  }
  return total;
}
