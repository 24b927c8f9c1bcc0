// The native library works on the thread pool. On a 1 MB text @huggingface/tokenizers holds the event loop for 1.7 s,
// and it is slower both to load and to encode.
import tokenizers from "tokenizers";
import { messageOf, UserError } from "../../common/errors.ts";
import type { Encoder } from "./vocabulary.ts";

export interface NativeEncoder {
  encode: Encoder;
  /** The tokens that the definition puts around every text. */
  framing(): Promise<number[]>;
}

/** `definition` is the text of a tokenizer.json, and `file` is where it came from. */
export function nativeEncoder(definition: string, file: string): NativeEncoder {
  let tokenizer: tokenizers.Tokenizer;
  try {
    tokenizer = tokenizers.Tokenizer.fromString(definition);
  } catch (error) {
    throw new UserError(`${file} holds an invalid tokenizer: ${messageOf(error)}`);
  }
  // Some files keep these from training, where they would cut or pad a prompt unseen.
  tokenizer.disableTruncation();
  tokenizer.disablePadding();
  const encode = async (text: string, addSpecialTokens: boolean): Promise<number[]> =>
    (await tokenizer.encode(text, null, { addSpecialTokens })).getIds();
  return { encode: (text) => encode(text, false), framing: () => encode("", true) };
}
