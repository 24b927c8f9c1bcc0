import type { TokenRequest, TokenUpdate } from "../../coordinator/engine/engine.ts";
import type { Answer } from "./worker-model.ts";

export function tokenRequest(
  prompt: number[],
  maxTokens: number,
  { seed = 0n, ...rest }: Partial<TokenRequest> & { seed?: bigint } = {},
): TokenRequest {
  const penalties = { repetitionPenalty: 1, frequencyPenalty: 0, presencePenalty: 0 };
  const sampling = { temperature: 1, topK: 0, topP: 1, minP: 0, ...penalties, logitBias: new Map(), seed };
  return { prompt, maxTokens, sampling, stopTokens: new Set(), scorePrompt: false, ...rest };
}

export const tokensFrom = (first: number, count: number): number[] =>
  Array.from({ length: count }, (_, index) => first + index);

/** Joins updates, and throws unless scores come only in the first and a finish only in the last. */
export function joinUpdates(updates: TokenUpdate[]): Answer {
  if (updates.slice(1).some((update) => update.promptScores)) throw new Error("prompt scores came late");
  if (updates.slice(0, -1).some((update) => update.finish)) throw new Error("an update followed the last");
  return {
    promptScores: updates[0]?.promptScores,
    tokens: updates.flatMap((update) => update.tokens),
    finish: updates.at(-1)?.finish,
  };
}
