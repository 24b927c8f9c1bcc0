import type { RouteHandlerMethod } from "fastify";
import type { Logger } from "pino";
import { z } from "zod";
import type { Choice } from "../generation/choice.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { GenerationRequest } from "../generation/request.ts";
import { checkModelName, type ServedModel } from "../generation/served-model.ts";
import { checkTopLogprobs } from "../generation/token-requests.ts";
import { generationFields, sharedSettings } from "./fields.ts";
import { readFields } from "./json-body.ts";
import { chatLogprobs } from "./logprobs.ts";
import { readChat } from "./messages.ts";
import { type Call, type ReplyFormat, respond } from "./respond.ts";
import { refuseUnsupported, unsupportedInChat } from "./unsupported.ts";

const chatFields = generationFields.extend({
  logprobs: z.boolean().optional(),
  top_logprobs: z.number().default(0),
});

export function chatRoute(model: ServedModel, logger: Logger): RouteHandlerMethod {
  return async ({ body }, reply) => respond(model, readChatCall(model, body), reply, logger);
}

export function readChatCall(model: ServedModel, body: unknown): Call {
  refuseUnsupported(body, unsupportedInChat);
  const fields = readFields(chatFields, body);
  checkModelName(model, fields.model);
  checkTopLogprobs(fields.top_logprobs, "top_logprobs");
  if (fields.top_logprobs > 0 && !fields.logprobs) {
    throw new InvalidRequestError("top_logprobs needs logprobs to be true.", "top_logprobs");
  }
  const request: GenerationRequest = {
    ...sharedSettings(fields),
    prompts: [readChat(body)],
    topLogprobs: fields.logprobs ? fields.top_logprobs : undefined,
  };

  const toChoice = (choice: Choice) => {
    const message = { role: choice.promptTokens ? "assistant" : undefined, content: choice.text };
    return {
      index: choice.index,
      [fields.stream ? "delta" : "message"]: message,
      logprobs: choice.logprobs ? chatLogprobs(choice.logprobs, model.text.tokenizer) : null,
      finish_reason: choice.finish ?? null,
      stop_reason: choice.stopReason ?? null,
      token_ids: fields.return_token_ids ? choice.tokens : undefined,
    };
  };
  const format: ReplyFormat = {
    idPrefix: "chatcmpl",
    object: fields.stream ? "chat.completion.chunk" : "chat.completion",
    emptyFirstChunk: true,
    content: (choices) => ({
      choices: choices.map(toChoice),
      prompt_token_ids: fields.return_token_ids ? choices[0].promptTokens : undefined,
    }),
  };
  return { request, fields, format };
}
