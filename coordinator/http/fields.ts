import { z } from "zod";
import { POLICY_SLOTS, type PolicySpecs } from "../../common/policies/choose.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { GenerationRequest } from "../generation/request.ts";
import { constraintOf } from "./constraint.ts";
import { isJsonObject, type JsonObject } from "./json-body.ts";

export function isListOf<Item>(value: unknown, isItem: (item: unknown) => item is Item): value is Item[] {
  return Array.isArray(value) && value.every(isItem);
}
export const isString = (value: unknown): value is string => typeof value === "string";
export const isNumber = (value: unknown): value is number => typeof value === "number";
export const isTokenList = (value: unknown): value is number[] => isListOf(value, isNumber);

/** For lists of any length: z.array would report each of a million bad entries, where this stops at the first. */
export function shaped<Value>(fits: (value: unknown) => boolean, wording: string) {
  return z.custom<Value>(fits, { error: ({ input }) => (input === undefined ? "is required" : `must be ${wording}`) });
}

export const jsonObject = shaped<JsonObject>(isJsonObject, "an object");
export const tokenList = shaped<number[]>(isTokenList, "a list of token ids");

const isPolicySlot = ([slot, spec]: [string, unknown]) =>
  POLICY_SLOTS.some((known) => known === slot) && (spec === null || isString(spec));

/** What completions and chat share. Only types are checked here; the generation layer checks the values. */
export const generationFields = z.object({
  model: z.string().optional(),
  n: z.number().optional(),
  use_beam_search: z.boolean().optional(),
  length_penalty: z.number().optional(),
  best_of: z.number().optional(),
  max_tokens: z.number().optional(),
  max_completion_tokens: z.number().optional(),
  temperature: z.number().optional(),
  top_k: z.number().optional(),
  top_p: z.number().optional(),
  min_p: z.number().optional(),
  repetition_penalty: z.number().optional(),
  frequency_penalty: z.number().optional(),
  presence_penalty: z.number().optional(),
  logit_bias: shaped<Record<string, number>>(
    (value) => isJsonObject(value) && Object.values(value).every(isNumber),
    "an object that maps token ids to numbers",
  ).optional(),
  seed: z.bigint("must be an integer").optional(),
  stop: shaped<string | string[]>(
    (value) => isString(value) || isListOf(value, isString),
    "a string or a list of strings",
  ).optional(),
  stop_token_ids: tokenList.optional(),
  min_tokens: z.number().optional(),
  allowed_token_ids: tokenList.optional(),
  response_format: jsonObject.optional(),
  structured_outputs: jsonObject.optional(),
  guided_json: z.unknown().optional(),
  guided_regex: z.unknown().optional(),
  guided_choice: z.unknown().optional(),
  ignore_eos: z.boolean().optional(),
  include_stop_str_in_output: z.boolean().optional(),
  skip_special_tokens: z.boolean().optional(),
  return_token_ids: z.boolean().optional(),
  return_tokens_as_token_ids: z.boolean().optional(),
  prompt_logprobs: z.number().optional(),
  truncate_prompt_tokens: z.number().optional(),
  truncation_side: z.enum(["left", "right"], 'must be "left" or "right"').optional(),
  policies: shaped<PolicySpecs>(
    (value) => isJsonObject(value) && Object.entries(value).every(isPolicySlot),
    `an object with a policy, as text, under any of ${POLICY_SLOTS.join(", ")}`,
  ).optional(),
  cache_salt: z.string().optional(),
  priority: z.number().optional(),
  stream: z.boolean().optional(),
  stream_options: z
    .object({ include_usage: z.boolean().nullish(), continuous_usage_stats: z.boolean().nullish() })
    .optional(),
});
export type GenerationFields = z.output<typeof generationFields>;

export function sharedSettings(fields: GenerationFields): Omit<GenerationRequest, "prompts"> {
  if (![undefined, 1, fields.n].includes(fields.best_of)) {
    throw new InvalidRequestError("best_of is not supported unless it equals n. Leave it out.", "best_of");
  }
  return {
    n: fields.n,
    useBeamSearch: fields.use_beam_search,
    lengthPenalty: fields.length_penalty,
    maxTokens: fields.max_completion_tokens ?? fields.max_tokens,
    truncatePrompt: fields.truncate_prompt_tokens,
    truncationSide: fields.truncation_side,
    promptLogprobs: fields.prompt_logprobs,
    sampling: {
      temperature: fields.temperature,
      topK: fields.top_k,
      topP: fields.top_p,
      minP: fields.min_p,
      repetitionPenalty: fields.repetition_penalty,
      frequencyPenalty: fields.frequency_penalty,
      presencePenalty: fields.presence_penalty,
      logitBias: fields.logit_bias,
      seed: fields.seed,
    },
    stop: isString(fields.stop) ? [fields.stop] : fields.stop,
    stopTokenIds: fields.stop_token_ids,
    minTokens: fields.min_tokens,
    allowedTokenIds: fields.allowed_token_ids,
    constraint: constraintOf(fields),
    ignoreEos: fields.ignore_eos,
    includeStop: fields.include_stop_str_in_output,
    skipSpecialTokens: fields.skip_special_tokens,
    policies: fields.policies,
    cacheSalt: fields.cache_salt,
    priority: fields.priority,
  };
}
