import type { RouteHandlerMethod } from "fastify";
import type { Logger } from "pino";
import { z } from "zod";
import type { Choice } from "../generation/choice.ts";
import type { GenerationRequest, PromptInput } from "../generation/request.ts";
import { checkModelName, type ServedModel } from "../generation/served-model.ts";
import { generationFields, isListOf, isString, isTokenList, shaped, sharedSettings } from "./fields.ts";
import { readFields } from "./json-body.ts";
import { withKeptTokens } from "./kept-tokens.ts";
import { completionLogprobs, promptLogprobs } from "./logprobs.ts";
import { type Call, type ReplyFormat, respond } from "./respond.ts";
import { refuseUnsupported, unsupportedInGeneration } from "./unsupported.ts";

type Prompt = string | number[];
const isPrompt = (value: unknown): value is Prompt => isString(value) || isTokenList(value);

const completionFields = generationFields.extend({
  prompt: shaped<Prompt | Prompt[]>(
    (value) => isPrompt(value) || isListOf(value, isPrompt),
    "a string, a list of token ids, or a list of those",
  ),
  echo: z.boolean().optional(),
  logprobs: z.number().optional(),
  logprob_start_len: z.number().optional(),
  add_special_tokens: z.boolean().default(true),
});

export function completionsRoute(model: ServedModel, logger: Logger): RouteHandlerMethod {
  return async ({ body }, reply) => respond(model, readCompletionCall(model, body), reply, logger);
}

export function readCompletionCall(model: ServedModel, body: unknown): Call {
  refuseUnsupported(body, unsupportedInGeneration);
  const fields = readFields(completionFields, body);
  checkModelName(model, fields.model);

  const toInput = (prompt: Prompt): PromptInput =>
    isString(prompt)
      ? { kind: "text", text: prompt, addSpecialTokens: fields.add_special_tokens }
      : { kind: "tokens", tokens: prompt };
  const request: GenerationRequest = {
    ...sharedSettings(fields),
    prompts: (isPrompt(fields.prompt) ? [fields.prompt] : fields.prompt).map(toInput),
    defaultMaxTokens: 16,
    topLogprobs: fields.logprobs,
    echo: fields.echo,
    scoreFrom: fields.logprob_start_len,
  };

  const { tokenizer } = model.text;
  const toChoice = (choice: Choice) => ({
    index: choice.index,
    text: choice.text,
    logprobs: choice.logprobs
      ? completionLogprobs(choice.logprobs, tokenizer, fields.return_tokens_as_token_ids)
      : null,
    prompt_logprobs: choice.promptLogprobs && promptLogprobs(choice.promptLogprobs, tokenizer),
    finish_reason: choice.finish ?? null,
    stop_reason: choice.stopReason ?? null,
    prompt_token_ids: fields.return_token_ids ? choice.promptTokens : undefined,
    token_ids: fields.return_token_ids ? choice.tokens : undefined,
  });
  const format: ReplyFormat = {
    idPrefix: "cmpl",
    object: "text_completion",
    content: (choices) => ({ choices: choices.map(toChoice) }),
  };
  return withKeptTokens(model, body, { request, fields, format });
}
