import { z } from "zod";
import { checkCount, InvalidRequestError, quoted } from "../generation/errors.ts";
import { limits } from "../generation/limits.ts";
import type { TextInput } from "../generation/request.ts";
import type { ChatMessage } from "../text/text-model.ts";
import { isListOf, isString, shaped } from "./fields.ts";
import { isJsonObject, type JsonObject, readFields } from "./json-body.ts";

const message = z.object({
  role: z.string(),
  content: shaped<string | JsonObject[]>(
    (value) => isString(value) || isListOf(value, isJsonObject),
    "a string or a list of content parts",
  ).nullish(),
  name: z.string().nullish(),
  tool_calls: shaped(
    (value) => Array.isArray(value) && value.length === 0,
    "left out: tools are not supported",
  ).nullish(),
});

const chatFields = z.object({ messages: z.array(message), add_generation_prompt: z.boolean().default(true) });

export function readChat(body: unknown): TextInput {
  if (isJsonObject(body) && Array.isArray(body.messages)) checkCount(body.messages.length, limits.messages, "messages");
  const fields = readFields(chatFields, body);
  return {
    kind: "chat",
    messages: fields.messages.map(toChatMessage),
    addGenerationPrompt: fields.add_generation_prompt,
  };
}

function toChatMessage({ role, content, name }: z.output<typeof message>, index: number): ChatMessage {
  const field = `messages[${index}].content`;
  const given = content ?? (role === "assistant" ? "" : undefined);
  if (given === undefined) throw new InvalidRequestError(`${field} is required.`, "messages");
  return {
    // OpenAI's newer name for the system role, which few chat templates know.
    role: role === "developer" ? "system" : role,
    content: isString(given) ? given : given.map((part) => textOf(part, field)).join("\n"),
    ...(name && { name }),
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
