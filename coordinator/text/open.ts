import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { chatRenderer, readTemplateOption } from "./chat-template.ts";
import { readFolderText } from "./folder-text.ts";
import { readGgufText } from "./gguf-text.ts";
import { chooseReplyFormats, type ReplyOptions } from "./reply-formats.ts";
import type { TextModel } from "./text-model.ts";
import { VocabularyTokenizer } from "./tokenizer.ts";

export interface TextOptions extends ReplyOptions {
  /** A file's path or the template itself. It replaces the model's own. */
  chatTemplate?: string;
}

/** Some templates write the BOS and some leave it to the tokenizer. */
function startingOnceWith(startToken: number | undefined, tokens: number[]): number[] {
  if (startToken === undefined) return tokens;
  let written = 0;
  while (tokens[written] === startToken) written++;
  return [startToken].concat(tokens.slice(written));
}

export async function openTextModel(checkpoint: Checkpoint, options: TextOptions = {}): Promise<TextModel> {
  const source = checkpoint.format === "gguf" ? readGgufText(checkpoint.path) : await readFolderText(checkpoint.path);
  const tokenizer = new VocabularyTokenizer(source.vocabulary, checkpoint.config.vocabularySize);
  const { tokenNames } = source;
  const chatTemplate = options.chatTemplate ? await readTemplateOption(options.chatTemplate) : source.chatTemplate;
  const toolTemplate = options.chatTemplate ? undefined : source.toolTemplate;
  const render = chatRenderer({ chatTemplate, toolTemplate, tokenNames });
  return {
    tokenizer,
    tokenNames,
    chatTemplate,
    replyFormats: chooseReplyFormats(options, toolTemplate ?? chatTemplate),
    samplingDefaults: source.samplingDefaults,
    async encodeChat(chat) {
      const tokens = await tokenizer.encode(render(chat), false);
      return startingOnceWith(source.vocabulary.startToken, tokens);
    },
  };
}
