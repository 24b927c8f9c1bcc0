import { UserError } from "../../common/errors.ts";
import type { TextStream, Tokenizer } from "./text-model.ts";
import { longestTokenBytes, tokenBytes } from "./token-bytes.ts";
import type { Vocabulary } from "./vocabulary.ts";

const NO_BYTES = new Uint8Array();
const SPACE = 0x20;
const LONE_SURROGATE = /\p{Surrogate}/gu;

/** Decodes from each token's bytes, so a step costs the same however long the reply is. */
export class VocabularyTokenizer implements Tokenizer {
  readonly endTokens: readonly number[];
  readonly longestTokenBytes: number;

  /** `embeddedTokens` is the model's own count, which may be above or below the tokenizer's. */
  constructor(
    private readonly vocabulary: Vocabulary,
    private readonly embeddedTokens: number,
  ) {
    this.endTokens = [...new Set(vocabulary.endTokens)].filter((token) => token < embeddedTokens);
    this.longestTokenBytes = longestTokenBytes(vocabulary);
  }

  async encode(text: string, addSpecialTokens: boolean): Promise<number[]> {
    const { encode, startToken, pieces } = this.vocabulary;
    const tokens = await encode(text.replace(LONE_SURROGATE, "\ufffd"));
    if (addSpecialTokens && startToken !== undefined) tokens.unshift(startToken);
    const stray = tokens.find((token) => token >= this.embeddedTokens);
    if (stray !== undefined) {
      throw new UserError(`The text holds token ${stray} (${pieces[stray]}), for which the model has no embedding`);
    }
    return tokens;
  }

  bytesOf(token: number): Uint8Array {
    return tokenBytes(this.vocabulary, token);
  }

  isSpecial(token: number): boolean {
    return this.vocabulary.special.has(token);
  }

  decode(tokens: readonly number[], skipSpecialTokens: boolean): string {
    const bytes = Buffer.concat(tokens.map((token) => this.shownBytes(token, skipSpecialTokens)));
    return bytes.toString("utf8", this.vocabulary.spacePrefix && bytes[0] === SPACE ? 1 : 0);
  }

  stream(prompt: readonly number[], skipSpecialTokens: boolean): TextStream {
    const decoder = new TextDecoder("utf-8", { ignoreBOM: true });
    let dropSpace =
      this.vocabulary.spacePrefix && prompt.every((token) => this.shownBytes(token, skipSpecialTokens).length === 0);
    return {
      push: (token) => {
        const bytes = this.shownBytes(token, skipSpecialTokens);
        if (bytes.length === 0) return "";
        const kept = dropSpace && bytes[0] === SPACE ? bytes.subarray(1) : bytes;
        dropSpace = false;
        return decoder.decode(kept, { stream: true });
      },
      flush: () => decoder.decode(),
    };
  }

  private shownBytes(token: number, skipSpecialTokens: boolean): Uint8Array {
    return skipSpecialTokens && this.vocabulary.special.has(token) ? NO_BYTES : this.bytesOf(token);
  }
}
