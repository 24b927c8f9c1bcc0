import { z } from "zod";
import type { CallPiece } from "../generation/chat/reply-parts.ts";
import { parsePastArguments } from "../generation/chat/tools.ts";
import type { GenerationRequest } from "../generation/request.ts";
import type { PastCall, Tool } from "../text/text-model.ts";
import { isListOf, isString, jsonObject, shaped } from "./fields.ts";
import { isJsonObject, type JsonObject } from "./json-body.ts";

const functionType = shaped<"function">((value) => value === "function", '"function"').nullish();

export const toolField = z
  .object({
    type: functionType,
    function: z.object({ name: z.string(), description: z.string().nullish(), parameters: jsonObject.nullish() }),
  })
  .transform(
    ({ function: { name, description, parameters } }): Tool => ({
      type: "function",
      function: { name, ...(isString(description) && { description }), ...(parameters && { parameters }) },
    }),
  );

interface SentCall {
  id?: string | null;
  function: { name: string; arguments?: string | JsonObject | null };
}

function isSentCall(call: unknown): call is SentCall {
  if (!isJsonObject(call) || !isJsonObject(call.function)) return false;
  const given = call.function.arguments ?? "";
  const wellTyped = isString(call.id ?? "") && isString(call.function.name) && (isString(given) || isJsonObject(given));
  return wellTyped && (call.type ?? "function") === "function";
}

export const pastCallsField = shaped<SentCall[]>(
  (value) => isListOf(value, isSentCall),
  'a list of {"id": STRING, "type": "function", "function": {"name": STRING, "arguments": STRING}}',
);

export function toPastCall({ id, function: { name, arguments: given } }: SentCall): PastCall {
  const parsed = isString(given) ? parsePastArguments(given) : (given ?? {});
  return { ...(id && { id }), type: "function", function: { name, arguments: parsed } };
}

type SentChoice = "none" | "auto" | "required" | { function: { name: string } };

export const toolChoiceField = shaped<SentChoice>(
  (value) =>
    isJsonObject(value)
      ? (value.type ?? "function") === "function" && isJsonObject(value.function) && isString(value.function.name)
      : value === "none" || value === "auto" || value === "required",
  '"none", "auto", "required" or {"type": "function", "function": {"name": STRING}}',
).transform((choice): GenerationRequest["toolChoice"] => (isString(choice) ? choice : { name: choice.function.name }));

export function toToolCall({ index, id, name, arguments: text }: CallPiece, streamed: boolean): object {
  return { index: streamed ? index : undefined, id, type: id && "function", function: { name, arguments: text } };
}
