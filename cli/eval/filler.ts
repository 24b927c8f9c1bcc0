// The text that generated prompts are cut from, as token ids.
import { UserError } from "../../common/errors.ts";
import type { Client } from "./client.ts";
import { generateProse } from "./prose.ts";
import { randomFor } from "./random.ts";

export type Tokenizer = Pick<Client, "tokenize">;

export interface Filler {
  /** What the model expects before any text: its BOS, if it has one. */
  opening: number[];
  fullStop: number;
  /** How many tokens there are to cut from. */
  size: number;
  /** `length` tokens, for sample `index` of `count`. */
  cut(length: number, index: number, count: number): Promise<number[]>;
}

/** Under the server's limit for one text, whatever the script. */
const PIECE_CHARACTERS = 200_000;
/** More than any tokenizer averages on prose. */
const CHARACTERS_PER_TOKEN = 8;
/** The rest of a huge file is left unread, unless the prompts need it. */
const ENOUGH_TOKENS = 500_000;

async function tokenizeUpTo(tokenizer: Tokenizer, text: string, enough: number): Promise<number[]> {
  let tokens: number[] = [];
  for (let start = 0; start < text.length && tokens.length < enough; ) {
    let piece = text.slice(start, start + PIECE_CHARACTERS);
    // Before a space no token is cut in two. A text with no spaces is at least cut between characters.
    if (start + piece.length < text.length) piece = piece.replace(/(?<=.) [^ ]{0,100}$|[\ud800-\udbff]$/s, "");
    tokens = tokens.concat(await tokenizer.tokenize(piece));
    start += piece.length;
  }
  return tokens;
}

async function specialTokensOf(tokenizer: Tokenizer) {
  const [plain, marked] = [await tokenizer.tokenize("The end."), await tokenizer.tokenize("The end.", true)];
  return { opening: marked.slice(0, marked.indexOf(plain[0])), fullStop: plain[plain.length - 1] };
}

export async function generatedFiller(tokenizer: Tokenizer, seed: number): Promise<Filler> {
  return {
    ...(await specialTokensOf(tokenizer)),
    size: Number.POSITIVE_INFINITY,
    // A sample's prose is the same at every length, so a longer prompt finds the shorter one in the prefix cache.
    async cut(length, index) {
      const prose = generateProse(randomFor(seed, "prose", index), length * CHARACTERS_PER_TOKEN);
      return (await tokenizeUpTo(tokenizer, prose, length)).slice(0, length);
    },
  };
}

export async function textFiller(tokenizer: Tokenizer, seed: number, text: string, longest: number): Promise<Filler> {
  const tokens = await tokenizeUpTo(tokenizer, text, Math.max(ENOUGH_TOKENS, 4 * longest));
  const shift = randomFor(seed, "text").next();
  return {
    ...(await specialTokensOf(tokenizer)),
    size: tokens.length,
    async cut(length, index, count) {
      if (length > tokens.length) {
        throw new UserError(
          `--text has ${tokens.length} tokens, and a prompt needs ${length}; give more text, or shorter --lengths`,
        );
      }
      const start = Math.floor(((index + shift) / count) * (tokens.length - length));
      return tokens.slice(start, start + length);
    },
  };
}
