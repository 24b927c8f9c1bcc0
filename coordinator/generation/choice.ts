import type { KeptByUnit, KvUsage, ScoredToken } from "../engine/engine.ts";
import { addCallPiece, addReasoning, type ReplyParts } from "./chat/reply-parts.ts";

export interface Usage {
  promptTokens: number;
  completionTokens: number;
  cachedTokens: number;
  /** Among the completion's. Set if the reply could have had any. */
  reasoningTokens?: number;
  kv: KvUsage;
}

/** Only the tokens of an echoed prompt before the first that is scored have no `logprob`. */
export interface PlacedToken extends ScoredToken {
  /** Where the token starts in the choice's whole text, in code points. */
  textOffset: number;
}

/** One reply to a prompt, or one piece of it. */
export interface Choice extends ReplyParts {
  index: number;
  /** In the first piece only. */
  promptTokens?: readonly number[];
  /** In the first piece only, if asked for: one for each prompt token. */
  promptLogprobs?: ScoredToken[];
  /** Generated tokens, including those of a stop string or an end token. */
  tokens: number[];
  /** If asked for: one for each of `tokens`, after those of an echoed prompt. */
  logprobs?: PlacedToken[];
  /** In the last piece only. */
  finish?: "stop" | "length";
  /** The reply has stopped for the results of calls that the model chose to make. */
  awaitsTools?: boolean;
  /** The request's stop string or stop token that ended the reply. */
  stopReason?: string | number;
  /** In the last piece only, if asked for and a retention policy ran. */
  kept?: KeptByUnit[];
  /** From the start of the reply. */
  usage: Usage;
}

/** A plain reply is its streamed pieces joined, so the two cannot differ. */
export function appendPiece(whole: Choice, piece: Choice): void {
  whole.text += piece.text;
  addReasoning(whole, piece.reasoning);
  for (const call of piece.toolCalls ?? []) addCallPiece(whole, call);
  for (const token of piece.tokens) whole.tokens.push(token);
  for (const placed of piece.logprobs ?? []) whole.logprobs?.push(placed);
  whole.finish = piece.finish;
  whole.awaitsTools = piece.awaitsTools;
  whole.stopReason = piece.stopReason;
  whole.usage = piece.usage;
  whole.kept = piece.kept;
}

/** Counts add up, but that a prompt counts once for all its choices. Fractions are averaged. */
export function totalUsage(usages: readonly Usage[], choicesPerPrompt: number): Usage {
  const sum = (countOf: (usage: Usage) => number, some = usages) =>
    some.reduce((total, usage) => total + countOf(usage), 0);
  const leaders = usages.filter((_, index) => index % choicesPerPrompt === 0);
  return {
    promptTokens: sum((usage) => usage.promptTokens, leaders),
    completionTokens: sum((usage) => usage.completionTokens),
    cachedTokens: sum((usage) => usage.cachedTokens, leaders),
    reasoningTokens: usages[0]?.reasoningTokens === undefined ? undefined : sum((usage) => usage.reasoningTokens ?? 0),
    kv: {
      denseBytes: sum(({ kv }) => kv.denseBytes),
      heldBytes: sum(({ kv }) => kv.heldBytes),
      prefillReadFraction: sum(({ kv }) => kv.prefillReadFraction) / usages.length,
      decodeReadFraction: sum(({ kv }) => kv.decodeReadFraction) / usages.length,
      ...(usages[0]?.kv.skippedValueFraction !== undefined && {
        skippedValueFraction: sum(({ kv }) => kv.skippedValueFraction ?? 0) / usages.length,
      }),
    },
  };
}
