import { UserError } from "../../common/errors.ts";
import type { Policies } from "../../common/policies/choose.ts";
import type { TokenRequest } from "../engine/engine.ts";
import { checkTools } from "./chat/tools.ts";
import { checkCount, InvalidRequestError } from "./errors.ts";
import { limits } from "./limits.ts";
import { planPolicies } from "./policies.ts";
import type { GenerationRequest, PromptInput, TextInput } from "./request.ts";
import type { ServedModel } from "./served-model.ts";
import { truncate } from "./truncation.ts";

const SET_BY_CHAT = ["messages", "tools", "add_generation_prompt", "continue_final_message", "chat_template"];

export function checkTokenIds(model: ServedModel, tokens: readonly number[], param: string): void {
  const size = model.config.vocabularySize;
  for (const token of tokens) {
    if (Number.isInteger(token) && token >= 0 && token < size) continue;
    const message = `${param} has the token id ${token}, which is outside the vocabulary (0 to ${size - 1}).`;
    throw new InvalidRequestError(message, param);
  }
}

/** A prompt's tokens, how many may follow them, and what its policy will do with them. */
export async function preparePrompt(
  model: ServedModel,
  input: PromptInput,
  request: GenerationRequest,
  policies: Policies,
): Promise<Omit<TokenRequest, "sampling" | "stopTokens" | "scorePrompt"> & { written?: string }> {
  const choice = policies.retention;
  const param = paramOf(input);
  const { maxModelLen } = model.engine;
  const contexts = choice?.extendsContext ? limits.extendedContexts : 1;
  const whole = await tokensOf(model, input, contexts, request.truncatePrompt !== undefined);
  const prompt = await truncate(model.text.tokenizer, whole, input, request, maxModelLen);
  if (prompt.length === 0) throw new InvalidRequestError("The prompt is empty: it needs at least one token.", param);
  if (prompt.length > contexts * maxModelLen) {
    const extension = contexts > 1 ? `, and ${choice?.name} takes at most ${contexts} times the context` : "";
    throw tooLong(model, `The prompt has ${prompt.length} tokens${extension}.`, param);
  }
  checkTokenIds(model, prompt, param);

  const planned = planPolicies(policies, prompt, request, maxModelLen);
  const { retention } = planned;
  const positions = retention?.schedule.positions;
  const length = positions ? positions.final + policies.holdout : prompt.length;
  const most = Math.max(length, positions?.most ?? 0);
  const size = positions
    ? `With these settings of ${retention.name} the prompt takes ${most} positions`
    : `The prompt has ${length} tokens`;
  const room = maxModelLen - length;
  if (most > maxModelLen) throw tooLong(model, `${size}.`, param);
  if (room === 0 && request.maxTokens !== 0) throw tooLong(model, `${size}, which leaves no room for a reply.`, param);
  const maxTokens = request.maxTokens ?? Math.min(room, request.defaultMaxTokens ?? room);
  if (maxTokens > room) {
    throw tooLong(model, `${size} and max_tokens is ${maxTokens}, but only ${room} more fit.`, "max_tokens");
  }
  const written = input.kind === "text" && prompt === whole ? input.text : undefined;
  return { prompt, written, maxTokens, ...planned, openEnded: request.maxTokens === undefined };
}

/** Takes texts longer than the context too, since clients tokenize a document in order to cut it up. */
export async function tokenize(model: ServedModel, input: TextInput): Promise<number[]> {
  const bytes = byteLength(input);
  const limit = Math.max(limits.tokenizeBytes, longestPromptBytes(model));
  if (bytes > limit) {
    throw new InvalidRequestError(`The text has ${bytes} bytes; the limit for tokenizing is ${limit}.`, paramOf(input));
  }
  return encode(model, input);
}

export function detokenize(model: ServedModel, tokens: readonly number[], skipSpecialTokens: boolean): string {
  checkCount(tokens.length, limits.detokenizeTokens, "tokens");
  checkTokenIds(model, tokens, "tokens");
  return model.text.tokenizer.decode(tokens, skipSpecialTokens);
}

async function tokensOf(
  model: ServedModel,
  input: PromptInput,
  contexts: number,
  truncated: boolean,
): Promise<readonly number[]> {
  if (input.kind === "tokens") return input.tokens;
  if (truncated) return tokenize(model, input);
  const bytes = byteLength(input);
  if (bytes > contexts * longestPromptBytes(model)) {
    throw tooLong(model, `The prompt has ${bytes} bytes of text, which is too many tokens.`, paramOf(input));
  }
  return encode(model, input);
}

async function encode({ text }: ServedModel, input: TextInput): Promise<number[]> {
  if (input.kind === "text") return text.tokenizer.encode(input.text, input.addSpecialTokens);
  const { messages } = input;
  if (messages.length === 0) throw new InvalidRequestError("messages must hold at least one message.", "messages");
  checkCount(messages.length, limits.messages, "messages");
  const roleless = messages.findIndex((message) => !message.role);
  if (roleless >= 0) throw new InvalidRequestError(`messages[${roleless}] has no role.`, "messages");
  if (input.continueFinalMessage && input.addGenerationPrompt) {
    const message = "continue_final_message and add_generation_prompt cannot both be true.";
    throw new InvalidRequestError(message, "continue_final_message");
  }
  const taken = SET_BY_CHAT.find((name) => input.variables?.[name] !== undefined);
  if (taken) {
    const message = `The template's variables (chat_template_kwargs) cannot hold ${taken}: the chat sets that.`;
    throw new InvalidRequestError(message, "chat_template_kwargs");
  }
  checkTools(input.tools ?? []);
  try {
    return await text.encodeChat(input);
  } catch (error) {
    throw error instanceof UserError ? new InvalidRequestError(error.message, "messages") : error;
  }
}

function longestPromptBytes({ engine, text }: ServedModel): number {
  return engine.maxModelLen * text.tokenizer.longestTokenBytes;
}

function byteLength(input: TextInput): number {
  if (input.kind === "text") return Buffer.byteLength(input.text);
  const json = (value: object | undefined) => (value ? JSON.stringify(value) : "");
  return input.messages.reduce(
    (sum, { role, name = "", content, reasoning = "", toolCallId = "", toolCalls }) =>
      sum + Buffer.byteLength(role + name + content + reasoning + toolCallId + json(toolCalls)),
    Buffer.byteLength(json(input.tools) + json(input.variables)),
  );
}

function paramOf(input: PromptInput): string {
  return input.kind === "chat" ? "messages" : "prompt";
}

function tooLong(model: ServedModel, problem: string, param: string): InvalidRequestError {
  return new InvalidRequestError(`${problem} ${describeLengthLimit(model)}`, param);
}

/** Client libraries recognise this error by the words "maximum context length is". */
function describeLengthLimit({ engine, config }: ServedModel): string {
  const limit = `This model's maximum context length is ${engine.maxModelLen} tokens`;
  if (engine.lengthLimitedBy === "pool") {
    return `${limit} here, because the KV pool holds no more. Raise --kv-cache-memory-bytes.`;
  }
  if (engine.maxModelLen < config.contextLength) {
    return `${limit} here. Raise --max-model-len, up to ${config.contextLength}.`;
  }
  return `${limit}, which is also the most that --max-model-len can be.`;
}
