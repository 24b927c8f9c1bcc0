// The native library works on the thread pool. On a 1 MB text @huggingface/tokenizers holds the event loop for 1.7 s,
// and it is slower both to load and to encode.
import tokenizers from "tokenizers";
import { quoted } from "../../common/checkpoint/settings.ts";
import { messageOf, UserError } from "../../common/errors.ts";
import type { Encoder } from "./vocabulary.ts";

export interface NativeEncoder {
  encode: Encoder;
  /** The tokens that the definition puts around every text. */
  framing(): Promise<number[]>;
}

/** The library aborts the process when one regex match backtracks ten million times, which a long enough run causes. */
const LONGEST_RUN = 1_000_000;

function refuseLongRuns(text: string): void {
  if (text.length <= LONGEST_RUN) return;
  const run = /[\s\x85]+|[^\s\x85]+/g;
  for (let start = 0; run.test(text); start = run.lastIndex) {
    if (run.lastIndex - start > LONGEST_RUN) {
      throw new UserError(`The text has a word or a run of white space longer than ${LONGEST_RUN} characters`);
    }
  }
}

/** The library throws for a merge that makes no token, but aborts if the result is also longer than every token. */
export function checkMerges(merges: readonly unknown[], pieces: readonly string[], file: string): void {
  // A UTF-16 unit is at most three bytes, which spares measuring most strings.
  const bytesIfOver = (text: string, limit: number) => (text.length * 3 > limit ? Buffer.byteLength(text) : 0);
  const longest = pieces.reduce((most, piece) => Math.max(most, bytesIfOver(piece, most)), 0);
  for (const merge of merges) {
    const spaced = Array.isArray(merge) ? merge.join(" ") : String(merge);
    if (bytesIfOver(spaced, longest) > longest + 1) {
      throw new UserError(`${file} holds an invalid tokenizer: the merge ${quoted(spaced)} does not make a token`);
    }
  }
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
  const encode = async (text: string, addSpecialTokens: boolean): Promise<number[]> => {
    refuseLongRuns(text);
    return (await tokenizer.encode(text, null, { addSpecialTokens })).getIds();
  };
  return { encode: (text) => encode(text, false), framing: () => encode("", true) };
}
