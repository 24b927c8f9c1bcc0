import type * as api from "../../proto/generated/headshard/v1/inference.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { GenerationRequest, PromptInput, SamplingRequest, TextInput } from "../generation/request.ts";
import { toChatInput, toToolSettings } from "./chat.ts";
import { toConstraint } from "./constraints.ts";

export function toGenerationRequest(request: api.GenerateRequest): GenerationRequest {
  const inputs: PromptInput[] = textInputs(request);
  if (request.tokens) inputs.push({ kind: "tokens", tokens: request.tokens.ids });
  if (inputs.length !== 1) throw new InvalidRequestError("Set exactly one of prompt, tokens and chat.");
  return {
    prompts: inputs,
    ...(request.chat && toToolSettings(request.chat)),
    n: request.n || undefined,
    useBeamSearch: request.useBeamSearch,
    lengthPenalty: request.lengthPenalty ?? undefined,
    maxTokens: request.maxTokens ?? undefined,
    sampling: request.sampling ? toSampling(request.sampling) : {},
    stop: request.stop,
    stopTokenIds: request.stopTokenIds,
    minTokens: request.minTokens,
    allowedTokenIds: request.allowedTokenIds.length > 0 ? request.allowedTokenIds : undefined,
    constraint: toConstraint(request.structuredOutputs ?? null, "structured_outputs"),
    ignoreEos: request.ignoreEos,
    includeStop: request.includeStopStrInOutput,
    skipSpecialTokens: request.skipSpecialTokens ?? undefined,
    topLogprobs: request.logprobs ?? undefined,
    echo: request.echo,
    cacheSalt: request.cacheSalt,
    priority: request.priority,
    scoreFrom: request.logprobStartLen,
    policies: request.policies ?? undefined,
  };
}

export function toTokenizeInput(request: api.TokenizeRequest): TextInput {
  const inputs = textInputs(request);
  if (inputs.length !== 1) throw new InvalidRequestError("Set exactly one of prompt and chat.");
  return inputs[0];
}

function textInputs({ prompt, chat, addSpecialTokens }: api.TokenizeRequest): TextInput[] {
  const inputs: TextInput[] = [];
  if (typeof prompt === "string") {
    inputs.push({ kind: "text", text: prompt, addSpecialTokens: addSpecialTokens ?? true });
  }
  if (chat) inputs.push(toChatInput(chat));
  return inputs;
}

function toSampling(sampling: api.Sampling): SamplingRequest {
  return {
    temperature: sampling.temperature ?? undefined,
    topK: sampling.topK ?? undefined,
    topP: sampling.topP ?? undefined,
    minP: sampling.minP ?? undefined,
    repetitionPenalty: sampling.repetitionPenalty ?? undefined,
    frequencyPenalty: sampling.frequencyPenalty ?? undefined,
    presencePenalty: sampling.presencePenalty ?? undefined,
    logitBias: sampling.logitBias,
    seed: sampling.seed ? BigInt(sampling.seed) : undefined,
  };
}
