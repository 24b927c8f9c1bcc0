import type * as api from "../../proto/generated/headshard/v1/inference.ts";
import { parseShallowObject } from "../generation/chat/json-cursor.ts";
import { parsePastArguments } from "../generation/chat/tools.ts";
import { InvalidRequestError, quoted } from "../generation/errors.ts";
import { limits } from "../generation/limits.ts";
import type { GenerationRequest, TextInput } from "../generation/request.ts";
import type { ChatMessage, Tool } from "../text/text-model.ts";

export function toChatInput(chat: api.Chat): TextInput {
  return {
    kind: "chat",
    messages: chat.messages.map(toMessage),
    addGenerationPrompt: chat.addGenerationPrompt ?? !chat.continueFinalMessage,
    continueFinalMessage: chat.continueFinalMessage,
    tools: chat.tools.length > 0 ? chat.tools.map(toTool) : undefined,
    variables: chat.templateVariables ? toObject(chat.templateVariables, "template_variables") : undefined,
  };
}

export function toToolSettings(chat: api.Chat): Pick<GenerationRequest, "toolChoice" | "parallelToolCalls"> {
  const parallelToolCalls = chat.parallelToolCalls ?? undefined;
  if (typeof chat.toolName === "string") return { toolChoice: { name: chat.toolName }, parallelToolCalls };
  const toolChoice = chat.toolChoice || "auto";
  if (toolChoice === "auto" || toolChoice === "none" || toolChoice === "required")
    return { toolChoice, parallelToolCalls };
  throw new InvalidRequestError(
    `tool_choice must be auto, none or required, not ${quoted(toolChoice)}.`,
    "tool_choice",
  );
}

function toMessage({ role, content, name, reasoning, toolCalls, toolCallId }: api.ChatMessage): ChatMessage {
  return {
    role,
    content,
    name: name || undefined,
    reasoning: reasoning ?? undefined,
    toolCalls: toolCalls.map((call) => ({
      ...(call.id && { id: call.id }),
      type: "function",
      function: { name: call.name, arguments: parsePastArguments(call.arguments) },
    })),
    toolCallId: toolCallId || undefined,
  };
}

function toTool({ name, description, parameters }: api.Tool, place: number): Tool {
  const schema = parameters && { parameters: toObject(parameters, `tools[${place}].parameters`) };
  return { type: "function", function: { name, ...(description && { description }), ...schema } };
}

function toObject(json: string, field: string): Record<string, unknown> {
  const parsed = parseShallowObject(json);
  if (parsed) return parsed;
  throw new InvalidRequestError(`${field} must be a JSON object, at most ${limits.nesting} deep.`, field);
}
