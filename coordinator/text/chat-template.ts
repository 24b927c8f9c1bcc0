import { existsSync } from "node:fs";
import { Template } from "@huggingface/jinja";
import { messageOf, UserError } from "../../common/errors.ts";
import { readTextFile } from "../../common/text-file.ts";
import type { Chat, ChatMessage } from "./text-model.ts";
import type { TextSource } from "./vocabulary.ts";

export type ChatRenderer = (chat: Chat) => string;

/** Shows where the last message ends in a rendered chat. */
const END_MARK = "HEADSHARD_END_OF_FINAL_MESSAGE";

const REMEDY = "Start the server with --chat-template FILE, or send a plain prompt instead of messages";

/** The text of `--chat-template`. A bad one stops the start. */
export async function readTemplateOption(option: string): Promise<string> {
  const isInline = /\{[{%]/.test(option) && !existsSync(option);
  try {
    const source = isInline ? option : await readTextFile(option);
    if (!source.trim()) throw new Error(`${option} is empty`);
    new Template(source);
    return source;
  } catch (error) {
    const problem = error instanceof UserError ? "" : "not a valid Jinja template: ";
    throw new UserError(`--chat-template: ${problem}${messageOf(error)}`);
  }
}

function compile(source: string | undefined): Template {
  if (source === undefined) throw new UserError(`This model has no chat template. ${REMEDY}`);
  try {
    return new Template(source);
  } catch (error) {
    throw new UserError(`This model's chat template cannot be parsed: ${messageOf(error)}. ${REMEDY}`);
  }
}

/** Templates are compiled on first use, since plain prompts need none. */
export function chatRenderer(source: Pick<TextSource, "chatTemplate" | "toolTemplate" | "tokenNames">): ChatRenderer {
  const compiled = new Map<string | undefined, Template>();
  return (chat) => {
    const tools = chat.tools?.length ? chat.tools : null;
    const text = (tools && source.toolTemplate) || source.chatTemplate;
    const template = compiled.get(text) ?? compile(text);
    compiled.set(text, template);
    const messages = chat.messages.map(toTemplateMessage);
    if (chat.continueFinalMessage) messages[messages.length - 1].content += `${END_MARK} `;
    let prompt: string;
    try {
      prompt = template.render({
        ...source.tokenNames,
        // transformers always defines this and `tools`, and templates count on it.
        documents: null,
        ...chat.variables,
        messages,
        tools,
        add_generation_prompt: chat.addGenerationPrompt,
      });
    } catch (error) {
      throw new UserError(`The chat template refused the messages: ${messageOf(error)}`);
    }
    return chat.continueFinalMessage ? cutAtMark(prompt) : prompt;
  };
}

/** Templates test which keys a message has, so none is left undefined. */
function toTemplateMessage({ role, content, name, reasoning, toolCalls, toolCallId }: ChatMessage) {
  return {
    role,
    content,
    ...(name !== undefined && { name }),
    ...(reasoning !== undefined && { reasoning, reasoning_content: reasoning }),
    ...(toolCalls?.length && { tool_calls: toolCalls }),
    ...(toolCallId !== undefined && { tool_call_id: toolCallId }),
  };
}

/** A template that trimmed the space after the mark would have trimmed the message too. */
function cutAtMark(prompt: string): string {
  const end = prompt.lastIndexOf(END_MARK);
  if (end < 0)
    throw new UserError("continue_final_message cannot work: the chat template leaves the last message out.");
  return prompt[end + END_MARK.length] === " " ? prompt.slice(0, end) : prompt.slice(0, end).trimEnd();
}
