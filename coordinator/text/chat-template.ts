import { existsSync } from "node:fs";
import { Template } from "@huggingface/jinja";
import { messageOf, UserError } from "../../common/errors.ts";
import { readTextFile } from "../../common/text-file.ts";
import type { ChatMessage } from "./text-model.ts";
import type { TextSource } from "./vocabulary.ts";

export type ChatRenderer = (messages: readonly ChatMessage[], addGenerationPrompt: boolean) => string;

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

/** The template is compiled on first use, since plain prompts need none. */
export function chatRenderer(source: Pick<TextSource, "chatTemplate" | "tokenNames">): ChatRenderer {
  let template: Template | undefined;
  return (messages, addGenerationPrompt) => {
    template ??= compile(source.chatTemplate);
    try {
      return template.render({
        ...source.tokenNames,
        messages: messages.map(({ role, content, name }) => ({ role, content, ...(name !== undefined && { name }) })),
        add_generation_prompt: addGenerationPrompt,
        // transformers always defines these, and templates count on it.
        tools: null,
        documents: null,
      });
    } catch (error) {
      throw new UserError(`The chat template refused the messages: ${messageOf(error)}`);
    }
  };
}
