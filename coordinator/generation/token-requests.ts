import type { TokenRequest } from "../engine/engine.ts";
import { checkCount, InvalidRequestError } from "./errors.ts";
import { limits } from "./limits.ts";
import { checkTokenIds, preparePrompt } from "./prompt.ts";
import type { GenerationRequest } from "./request.ts";
import { resolveSampling, resolveSeed } from "./sampling.ts";
import type { ServedModel } from "./served-model.ts";
import { checkStopStrings } from "./stop-strings.ts";

/** Checks every value, the cheap ones before any tokenizing, and makes the engine's request for each prompt. */
export async function toTokenRequests(
  model: ServedModel,
  request: GenerationRequest,
  signal: AbortSignal,
): Promise<TokenRequest[]> {
  const { prompts, topLogprobs, echo = false } = request;
  checkCount(prompts.length, limits.prompts, "prompt");
  checkMaxTokens(request.maxTokens, echo);
  checkTopLogprobs(topLogprobs, "logprobs");
  checkStopStrings(request.stop ?? []);
  const stopTokens = resolveStopTokens(model, request);
  const sampling = resolveSampling(model, request.sampling);

  const jobs: TokenRequest[] = [];
  for (const input of prompts) {
    const seed = resolveSeed(request.sampling.seed);
    const { prompt, maxTokens } = await preparePrompt(model, input, request);
    signal.throwIfAborted();
    const scorePrompt = echo && topLogprobs !== undefined;
    jobs.push({ prompt, maxTokens, sampling: { ...sampling, seed }, stopTokens, topLogprobs, scorePrompt });
  }
  return jobs;
}

export function checkTopLogprobs(count: number | undefined, param: string): void {
  if (count === undefined || (Number.isInteger(count) && count >= 0 && count <= limits.topLogprobs)) return;
  throw new InvalidRequestError(
    `${param} must be an integer between 0 and ${limits.topLogprobs}, not ${count}.`,
    param,
  );
}

function checkMaxTokens(maxTokens: number | undefined, echo: boolean): void {
  if (maxTokens === undefined || (Number.isInteger(maxTokens) && maxTokens >= (echo ? 0 : 1))) return;
  const message = `max_tokens must be a positive integer (or 0, with echo), not ${maxTokens}.`;
  throw new InvalidRequestError(message, "max_tokens");
}

function resolveStopTokens(model: ServedModel, { stopTokenIds = [], ignoreEos }: GenerationRequest): Set<number> {
  checkCount(stopTokenIds.length, limits.stopTokens, "stop_token_ids");
  checkTokenIds(model, stopTokenIds, "stop_token_ids");
  return new Set(ignoreEos ? stopTokenIds : [...stopTokenIds, ...model.text.tokenizer.endTokens]);
}
