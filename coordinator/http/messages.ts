import { z } from "zod";
import { checkCount, InvalidRequestError, quoted } from "../generation/errors.ts";
import { limits } from "../generation/limits.ts";
import type { ServedModel } from "../generation/served-model.ts";
import type { Chat, ChatMessage } from "../text/text-model.ts";
import { isListOf, isString, jsonObject, shaped } from "./fields.ts";
import { isJsonObject, type JsonObject, readFields } from "./json-body.ts";
import { pastCallsField, toolField, toPastCall } from "./tools.ts";

const message = z.object({
  role: z.string(),
  content: shaped<string | JsonObject[]>(
    (value) => isString(value) || isListOf(value, isJsonObject),
    "a string or a list of content parts",
  ).nullish(),
  name: z.string().nullish(),
  reasoning: z.string().nullish(),
  reasoning_content: z.string().nullish(),
  tool_calls: pastCallsField.nullish(),
  tool_call_id: z.string().nullish(),
  function_call: shaped(() => false, "left out: use tool_calls").nullish(),
});

const chatFields = z.object({
  messages: z.array(message),
  add_generation_prompt: z.boolean().optional(),
  continue_final_message: z.boolean().optional(),
  tools: z.array(toolField).optional(),
  chat_template_kwargs: jsonObject.optional(),
  reasoning_effort: z.string().optional(),
});

export function readChat(model: ServedModel, body: unknown): { kind: "chat" } & Chat {
  for (const name of ["messages", "tools"] as const) {
    if (isJsonObject(body) && Array.isArray(body[name])) checkCount(body[name].length, limits[name], name);
  }
  const fields = readFields(chatFields, body);
  return {
    kind: "chat",
    messages: fields.messages.map(toChatMessage),
    addGenerationPrompt: fields.add_generation_prompt ?? !fields.continue_final_message,
    continueFinalMessage: fields.continue_final_message,
    tools: fields.tools,
    variables: { ...effortVariables(model, fields.reasoning_effort), ...fields.chat_template_kwargs },
  };
}

/** As in vLLM, the effort is only a word to the template. */
function effortVariables({ text }: ServedModel, effort: string | undefined): JsonObject {
  if (effort === undefined) return {};
  if (!/reasoning_effort|enable_thinking/.test(text.chatTemplate ?? "")) {
    const message = "reasoning_effort is not supported by this model's chat template. Leave it out.";
    throw new InvalidRequestError(message, "reasoning_effort");
  }
  return { reasoning_effort: effort, enable_thinking: effort !== "none" };
}

function toChatMessage(sent: z.output<typeof message>, index: number): ChatMessage {
  const { role, content, name } = sent;
  const field = `messages[${index}].content`;
  const given = content ?? (role === "assistant" ? "" : undefined);
  if (given === undefined) throw new InvalidRequestError(`${field} is required.`, "messages");
  return {
    // OpenAI's newer name for the system role, which few chat templates know.
    role: role === "developer" ? "system" : role,
    content: isString(given) ? given : given.map((part) => textOf(part, field)).join("\n"),
    ...(name && { name }),
    reasoning: sent.reasoning ?? sent.reasoning_content ?? undefined,
    toolCalls: sent.tool_calls?.map(toPastCall),
    toolCallId: sent.tool_call_id ?? undefined,
  };
}

function textOf({ type, text }: JsonObject, field: string): string {
  if (type === "text" && isString(text)) return text;
  const problem =
    isString(type) && type !== "text"
      ? `has a part of type ${quoted(type)}; only "text" is supported`
      : 'has a part that is not {"type": "text", "text": STRING}';
  throw new InvalidRequestError(`${field} ${problem}.`, "messages");
}
