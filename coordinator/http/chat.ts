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
import { withKeptTokens } from "./kept-tokens.ts";
import { chatLogprobs, promptLogprobs } from "./logprobs.ts";
import { readChat } from "./messages.ts";
import { type Call, type ReplyFormat, respond } from "./respond.ts";
import { toolChoiceField, toToolCall } from "./tools.ts";
import { refuseUnsupported, unsupportedInChat } from "./unsupported.ts";

const chatFields = generationFields.extend({
  logprobs: z.boolean().optional(),
  top_logprobs: z.number().default(0),
  tool_choice: toolChoiceField.optional(),
  parallel_tool_calls: z.boolean().optional(),
  include_reasoning: z.boolean().default(true),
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
  const chat = readChat(model, body);
  const request: GenerationRequest = {
    ...sharedSettings(fields),
    prompts: [chat],
    toolChoice: fields.tool_choice,
    parallelToolCalls: fields.parallel_tool_calls,
    topLogprobs: fields.logprobs ? fields.top_logprobs : undefined,
  };

  const { tokenizer, replyFormats } = model.text;
  // Where a reply may be all calls or reasoning, no text is null, which is also what the SDKs make of such a stream.
  const noText = chat.tools?.length || replyFormats.reasoning ? null : "";
  const toChoice = (choice: Choice) => {
    const message = {
      role: choice.promptTokens ? "assistant" : undefined,
      content: choice.text || noText,
      reasoning: fields.include_reasoning ? choice.reasoning : undefined,
      tool_calls: choice.toolCalls?.map((call) => toToolCall(call, fields.stream === true)),
    };
    return {
      index: choice.index,
      [fields.stream ? "delta" : "message"]: message,
      logprobs: choice.logprobs ? chatLogprobs(choice.logprobs, tokenizer, fields.return_tokens_as_token_ids) : null,
      finish_reason: choice.awaitsTools ? "tool_calls" : (choice.finish ?? null),
      stop_reason: choice.stopReason ?? null,
      token_ids: fields.return_token_ids ? choice.tokens : undefined,
    };
  };
  const format: ReplyFormat = {
    idPrefix: "chatcmpl",
    object: fields.stream ? "chat.completion.chunk" : "chat.completion",
    chunksOf,
    content: (choices) => ({
      choices: choices.map(toChoice),
      prompt_token_ids: fields.return_token_ids ? choices[0].promptTokens : undefined,
      prompt_logprobs: choices[0].promptLogprobs && promptLogprobs(choices[0].promptLogprobs, tokenizer),
    }),
  };
  return withKeptTokens(model, body, { request, fields, format });
}

/**
 * OpenAI's SDK counts a first chunk's log-probabilities twice, and never reports a call as done if that comes with the
 * finish reason. So both ends get chunks of their own. The first waits for a token, since benchmarks time it as that.
 */
function chunksOf(piece: Choice): Choice[] {
  const { promptTokens, promptLogprobs, finish, awaitsTools, stopReason, ...middle } = piece;
  const empty = { index: piece.index, text: "", tokens: [], usage: piece.usage };
  const usage = { ...piece.usage, completionTokens: 0, reasoningTokens: piece.usage.reasoningTokens && 0 };
  const opening = promptTokens ? [{ ...empty, promptTokens, promptLogprobs, usage }] : [];
  const ending = { finish, awaitsTools, stopReason };
  if (finish && piece.toolCalls) return [...opening, middle, { ...empty, ...ending }];
  return [...opening, { ...middle, ...ending }];
}
