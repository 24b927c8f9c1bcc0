import { randomUUID } from "node:crypto";
import type * as vllm from "../../../proto/generated/vllm/inference.ts";
import { InvalidRequestError } from "../../generation/errors.ts";
import { limits } from "../../generation/limits.ts";
import type { Constraint, GenerationRequest, PromptInput, SamplingRequest } from "../../generation/request.ts";
import type { ServedModel } from "../../generation/served-model.ts";
import { checkTopLogprobs } from "../../generation/token-requests.ts";
import { toConstraint } from "../constraints.ts";

const DEFAULT_NEW_TOKENS = 20;

export function toGenerationRequest(model: ServedModel, request: vllm.GenerateRequest): GenerationRequest {
  refuseUnsupported(request);
  const { decoding, stopping, response, kv } = request;
  checkTopLogprobs(response?.promptCandidates?.topN ?? undefined, "response.prompt_candidates.top_n");
  checkTopLogprobs(response?.outputCandidates?.topN ?? undefined, "response.output_candidates.top_n");
  return {
    prompts: [toPrompt(request)],
    truncatePrompt: request.truncatePromptTokens || undefined,
    maxTokens: stopping?.maxNewTokens || undefined,
    defaultMaxTokens: DEFAULT_NEW_TOKENS,
    minTokens: stopping?.minNewTokens || undefined,
    sampling: toSampling(model, request),
    allowedTokenIds: decoding?.allowedTokenIds.length ? decoding.allowedTokenIds : undefined,
    constraint: constraintOf(request),
    stop: stopping?.stopStrings,
    stopTokenIds: stopping?.stopTokenIds,
    ignoreEos: stopping?.ignoreEos,
    includeStop: stopping?.includeStopStrings,
    skipSpecialTokens: response?.skipSpecialTokens ?? undefined,
    // A token's rank is its place among the alternatives, so all that can be had are asked for.
    topLogprobs: response?.outputLogprobs ? limits.topLogprobs : undefined,
    promptLogprobs: response?.promptLogprobs ? limits.topLogprobs : undefined,
    // Nothing is cached under a new salt.
    cacheSalt: kv?.bypassPrefixCache ? randomUUID() : kv?.cacheSalt,
    priority: request.priority,
  };
}

function refuseUnsupported({ sampling, decoding, stopping, response, kv, media, loraName }: vllm.GenerateRequest) {
  const { promptCandidates, outputCandidates } = response ?? {};
  const isFilled = (struct: { fields?: object } | null | undefined) => Object.keys(struct?.fields ?? {}).length > 0;
  const used = {
    media: media.length > 0,
    lora_name: loraName,
    "sampling.num_sequences above 1": sampling && sampling.numSequences > 1,
    "decoding.bad_words_token_ids": decoding?.badWordsTokenIds.length,
    "decoding.grammar": typeof decoding?.grammar === "string",
    "decoding.structural_tag": typeof decoding?.structuralTag === "string",
    "decoding.structured_output.grammar": typeof decoding?.structuredOutput?.grammar === "string",
    "decoding.structured_output.structural_tag": typeof decoding?.structuredOutput?.structuralTag === "string",
    "stopping.thinking_token_budget": (stopping?.thinkingTokenBudget ?? "-1") !== "-1",
    "response.prompt_candidates.token_ids": promptCandidates?.tokenIds?.ids.length,
    "response.prompt_candidates.all": promptCandidates?.all,
    "response.output_candidates.token_ids": outputCandidates?.tokenIds?.ids.length,
    "response.output_candidates.all": outputCandidates?.all,
    "kv.kv_transfer_params": isFilled(kv?.kvTransferParams),
    "kv.ec_transfer_params": isFilled(kv?.ecTransferParams),
  };
  for (const [field, isUsed] of Object.entries(used)) {
    if (isUsed) throw new InvalidRequestError(`${field} is not supported. Leave it out.`);
  }
}

function constraintOf({ decoding, engineReasoningGate }: vllm.GenerateRequest): Constraint | undefined {
  const inline = toConstraint(decoding, "decoding");
  const nested = toConstraint(decoding?.structuredOutput ?? null, "decoding.structured_output");
  if (inline && nested) throw new InvalidRequestError(`Set ${inline.param} or ${nested.param}, not both.`);
  const constraint = inline ?? nested;
  if (constraint && engineReasoningGate?.reasoningEnded === false) {
    throw new InvalidRequestError("engine_reasoning_gate is not supported: a constraint holds from the first token.");
  }
  return constraint;
}

function toPrompt({ text, tokenIds }: vllm.GenerateRequest): PromptInput {
  if (typeof text === "string" && !tokenIds) return { kind: "text", text, addSpecialTokens: true };
  if (typeof text !== "string" && tokenIds) return { kind: "tokens", tokens: tokenIds.ids };
  throw new InvalidRequestError("Set exactly one of text and token_ids.");
}

/** The decimal that the client wrote: as a 32-bit float, 0.01 falls below a range that starts there. */
function decimal(float: number | null | undefined): number | undefined {
  return typeof float === "number" ? Number(float.toPrecision(7)) : undefined;
}

function toSampling(model: ServedModel, { temperature, sampling, decoding }: vllm.GenerateRequest): SamplingRequest {
  return {
    temperature: decimal(temperature) ?? (model.text.samplingDefaults.temperature === undefined ? 0 : undefined),
    topK: sampling?.topK ?? undefined,
    topP: decimal(sampling?.topP),
    minP: decimal(sampling?.minP),
    seed: sampling?.seed ? BigInt(sampling.seed) : undefined,
    repetitionPenalty: decimal(decoding?.repetitionPenalty || undefined),
    frequencyPenalty: decimal(decoding?.frequencyPenalty || undefined),
    presencePenalty: decimal(decoding?.presencePenalty || undefined),
    logitBias: decoding?.logitBias,
  };
}
