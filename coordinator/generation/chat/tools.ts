import { type CallFormat, NO_CALL_FORMAT } from "../../text/reply-formats.ts";
import type { Tool } from "../../text/text-model.ts";
import { checkCount, InvalidRequestError, quoted } from "../errors.ts";
import { limits } from "../limits.ts";
import type { Constraint, GenerationRequest } from "../request.ts";
import type { ServedModel } from "../served-model.ts";
import { argumentsSchema, callListSchema, ForcedCalls } from "./forced-calls.ts";
import { parseShallowObject } from "./json-cursor.ts";
import type { CallReader } from "./reply-parts.ts";
import { WrittenCalls } from "./written-calls.ts";

/** How a reply's calls are brought about and read. */
export interface CallPlan {
  newReader(): CallReader;
  constraint?: Constraint;
  format?: CallFormat;
  /** The request chose the function, so the call is no reason for the reply's end. */
  named?: boolean;
}

export function checkTools(tools: readonly Tool[]): void {
  checkCount(tools.length, limits.tools, "tools");
  const names = new Set<string>();
  for (const [place, { function: tool }] of tools.entries()) {
    if (!tool.name) throw new InvalidRequestError(`tools[${place}] has no name.`, "tools");
    if (names.has(tool.name)) throw new InvalidRequestError(`tools has ${quoted(tool.name)} twice.`, "tools");
    if ((tool.parameters?.type ?? "object") !== "object") {
      throw new InvalidRequestError(`The parameters of tools[${place}] must have the type "object".`, "tools");
    }
    names.add(tool.name);
  }
}

/** A call that was cut short comes back with every later turn, so refusing it would end the conversation. */
export function parsePastArguments(text: string): Record<string, unknown> {
  return parseShallowObject(text) ?? {};
}

/** Nothing, if the reply can have no calls. */
export function planCalls(model: ServedModel, request: GenerationRequest): CallPlan | undefined {
  const { toolChoice = "auto", parallelToolCalls = true } = request;
  const [input] = request.prompts;
  const tools = (input?.kind === "chat" && input.tools) || [];
  if (toolChoice === "none" || (toolChoice === "auto" && tools.length === 0)) return undefined;
  if (tools.length === 0) throw refusal("tool_choice asks for a call, but there are no tools.");
  if (request.constraint) {
    const param = request.constraint.param ?? "structured_outputs";
    throw new InvalidRequestError(`${param} leaves no room for calls. With tools, set tool_choice to "none".`, param);
  }

  if (toolChoice === "auto") {
    const format = model.text.replyFormats.calls;
    if (!format) {
      throw refusal(`tool_choice is "auto", but ${NO_CALL_FORMAT}, or set tool_choice to "required" or to a function.`);
    }
    const names = tools.map((tool) => tool.function.name);
    return { newReader: () => new WrittenCalls(format, names, parallelToolCalls), format };
  }
  if (toolChoice === "required") {
    const schema = callListSchema(tools, parallelToolCalls);
    return { newReader: () => new ForcedCalls(), constraint: constraintOf(schema) };
  }
  const { name } = toolChoice;
  const tool = tools.find((candidate) => candidate.function.name === name);
  if (!tool) throw refusal(`tool_choice names ${quoted(name)}, which is not among the tools.`);
  return { newReader: () => new ForcedCalls(name), constraint: constraintOf(argumentsSchema(tool)), named: true };
}

const constraintOf = (schema: object): Constraint => ({ kind: "json", schema, param: "tools" });
const refusal = (message: string) => new InvalidRequestError(message, "tool_choice");
