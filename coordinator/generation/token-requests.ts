import type { TokenRequest } from "../engine/engine.ts";
import { type BeamSettings, resolveBeams } from "./beams/settings.ts";
import { planReply, type ReplyPlan } from "./chat/reply-plan.ts";
import { planCalls } from "./chat/tools.ts";
import { checkCount, InvalidRequestError } from "./errors.ts";
import { askForKept } from "./kept-tokens.ts";
import { limits } from "./limits.ts";
import { checkScoredTokens, resolvePolicies } from "./policies.ts";
import { checkTokenIds, preparePrompt } from "./prompt.ts";
import type { GenerationRequest } from "./request.ts";
import { resolveRestriction } from "./restriction.ts";
import { resolveSampling, resolveSeed } from "./sampling.ts";
import type { ServedModel } from "./served-model.ts";
import { checkStopStrings } from "./stop-strings.ts";
import { checkTruncation } from "./truncation.ts";

/** The engine's request for a choice, and what is needed to word its reply. */
export interface Job extends TokenRequest {
  /** The prompt's text, if the client sent text and all of it is kept. */
  written?: string;
  reply: ReplyPlan;
  beams?: BeamSettings;
}

/** Checks every value, the cheap ones and the queue before any tokenizing, and makes the engine's request for each prompt's first choice. */
export async function toTokenRequests(
  model: ServedModel,
  request: GenerationRequest,
  signal: AbortSignal,
): Promise<Job[]> {
  const { prompts, topLogprobs, promptLogprobs, cacheSalt, echo = false } = request;
  if (cacheSalt && cacheSalt.length > limits.cacheSaltLength) {
    throw new InvalidRequestError(
      `cache_salt has ${cacheSalt.length} characters; the limit is ${limits.cacheSaltLength}.`,
      "cache_salt",
    );
  }
  checkCount(prompts.length, limits.prompts, "prompt");
  checkChoices(prompts.length, request.n);
  checkMaxTokens(request.maxTokens, echo || promptLogprobs !== undefined);
  checkTopLogprobs(topLogprobs, "logprobs");
  checkTopLogprobs(promptLogprobs, "prompt_logprobs");
  checkTruncation(request.truncatePrompt);
  checkStopStrings(request.stop ?? []);
  const calls = planCalls(model, request);
  // Nothing could follow a whole structured reply, so its end token always counts.
  const ignoreEos = request.ignoreEos && !request.constraint && !calls?.constraint;
  const stopTokens = resolveStopTokens(model, { ...request, ignoreEos });
  const sampling = resolveSampling(model, request.sampling);
  const scorePrompt = (echo && topLogprobs !== undefined) || promptLogprobs !== undefined;
  const scoreFrom = resolveScoreFrom(request.scoreFrom);
  const priority = checkPriority(request.priority);
  const policies = resolvePolicies(model.policies, request.policies);
  const beams = resolveBeams(request, policies, model.config.vocabularySize);
  checkRoom(model, request);

  const jobs: Job[] = [];
  for (const input of prompts) {
    const seed = resolveSeed(request.sampling.seed);
    const prepared = await preparePrompt(model, input, request, policies);
    const reply = await planReply(model, request, calls, prepared.prompt);
    signal.throwIfAborted();
    const job = {
      ...prepared,
      reply,
      beams,
      sampling: { ...sampling, seed },
      stopTokens,
      topLogprobs: promptLogprobs === undefined ? topLogprobs : Math.max(promptLogprobs, topLogprobs ?? 0),
      scorePrompt,
      scoreFrom,
      cacheSalt,
      priority,
      background: request.background,
    };
    checkScoredTokens(job);
    if (request.reportKept) askForKept(model.config, job);
    jobs.push(job);
  }
  const restriction = await resolveRestriction(model, {
    ...request,
    constraint: jobs.at(0)?.reply.constraint,
    maxTokens: Math.min(...jobs.map(({ maxTokens }) => maxTokens)),
  });
  return restriction ? jobs.map((job) => ({ ...job, restriction })) : jobs;
}

/** The engine does not know of the choices that are held back, but they have been promised their places. */
export function checkRoom({ engine, tallies }: ServedModel, { prompts, n = 1, background }: GenerationRequest): void {
  if (!background) engine.checkRoom(prompts.length * n + tallies.heldBack.live);
}

/** The requests for a prompt's other choices. Their seeds count up, as in vLLM, and they take the first one's scores. */
export function siblingsOf(first: Job, n: number): Job[] {
  return Array.from({ length: n - 1 }, (_, place) => ({
    ...first,
    sampling: { ...first.sampling, seed: BigInt.asUintN(64, first.sampling.seed + BigInt(place + 1)) },
    scorePrompt: false,
    admitted: true,
  }));
}

function checkChoices(prompts: number, n = 1): void {
  if (!Number.isInteger(n) || n < 1 || n > limits.choicesPerPrompt) {
    throw new InvalidRequestError(`n must be an integer between 1 and ${limits.choicesPerPrompt}, not ${n}.`, "n");
  }
  if (prompts * n > limits.choices) {
    const message = `${prompts} prompts with n of ${n} make ${prompts * n} choices; the limit is ${limits.choices}.`;
    throw new InvalidRequestError(message, "n");
  }
}

export function checkTopLogprobs(count: number | undefined, param: string): void {
  if (count === undefined || (Number.isInteger(count) && count >= 0 && count <= limits.topLogprobs)) return;
  throw new InvalidRequestError(
    `${param} must be an integer between 0 and ${limits.topLogprobs}, not ${count}.`,
    param,
  );
}

function checkMaxTokens(maxTokens: number | undefined, returnsPrompt: boolean): void {
  if (maxTokens === undefined || (Number.isInteger(maxTokens) && maxTokens >= (returnsPrompt ? 0 : 1))) return;
  const message = `max_tokens must be a positive integer (or 0, with echo), not ${maxTokens}.`;
  throw new InvalidRequestError(message, "max_tokens");
}

function checkPriority(priority: number | undefined): number | undefined {
  if (priority === undefined || Number.isSafeInteger(priority)) return priority;
  throw new InvalidRequestError(`priority must be an integer, not ${priority}.`, "priority");
}

function resolveScoreFrom(index = 0): number {
  if (Number.isInteger(index) && index >= 0) return Math.max(index, 1);
  throw new InvalidRequestError(`logprob_start_len must be a whole number from 0, not ${index}.`, "logprob_start_len");
}

function resolveStopTokens(model: ServedModel, { stopTokenIds = [], ignoreEos }: GenerationRequest): Set<number> {
  checkCount(stopTokenIds.length, limits.stopTokens, "stop_token_ids");
  checkTokenIds(model, stopTokenIds, "stop_token_ids");
  return new Set(ignoreEos ? stopTokenIds : [...stopTokenIds, ...model.text.tokenizer.endTokens]);
}
