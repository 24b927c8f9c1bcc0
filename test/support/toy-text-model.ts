import { UserError } from "../../common/errors.ts";
import type { TextModel, TextStream, Tokenizer } from "../../coordinator/text/text-model.ts";

/** Ids 0 to 255 are bytes, and these follow. The second "!" prints like byte 33, and is never encoded. */
const words = ["<s>", "</s>", "Hello", " world", ". END of", "__proto__", "!"];
export const [BOS, EOS, HELLO, WORLD, END_OF, PROTO, OTHER_BANG] = words.map((_, index) => 256 + index);

const pieces = [
  ...Array.from({ length: 256 }, (_, byte) => Buffer.of(byte)),
  ...words.map((word) => Buffer.from(word)),
];
export const toyVocabularySize = pieces.length;

export function toyTokens(text: string): number[] {
  return text.split(/(<s>|<\/s>|Hello| world|\. END of)/).flatMap((part, index) => {
    return index % 2 ? [256 + words.indexOf(part)] : [...Buffer.from(part)];
  });
}

function stream(skipSpecialTokens: boolean): TextStream {
  const decoder = new TextDecoder();
  return {
    push: (token) =>
      skipSpecialTokens && (token === BOS || token === EOS) ? "" : decoder.decode(pieces[token], { stream: true }),
    flush: () => decoder.decode(),
  };
}

export function toyTextModel(samplingDefaults: TextModel["samplingDefaults"] = {}): TextModel {
  const tokenizer: Tokenizer = {
    endTokens: [EOS],
    longestTokenBytes: 9,
    encode: async (text, addSpecialTokens) => (addSpecialTokens ? [BOS, ...toyTokens(text)] : toyTokens(text)),
    decode(tokens, skipSpecialTokens) {
      const text = stream(skipSpecialTokens);
      return tokens.map(text.push).join("") + text.flush();
    },
    stream: (_prompt, skipSpecialTokens) => stream(skipSpecialTokens),
    bytesOf: (token) => pieces[token],
    isSpecial: (token) => token === BOS || token === EOS,
  };
  return {
    tokenizer,
    tokenNames: { bos_token: "<s>", eos_token: "</s>", pad_token: "" },
    samplingDefaults,
    replyFormats: {},
    async encodeChat({ messages, addGenerationPrompt }) {
      if (messages[0].role === "tool") throw new UserError("The chat template refused a leading tool message");
      const turns = messages.map(({ role, content }) => `${role}:${content};`).join("");
      return toyTokens(addGenerationPrompt ? `${turns}>` : turns);
    },
  };
}
