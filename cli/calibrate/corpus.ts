// The user's text, as tokens.
import { UserError } from "../../common/errors.ts";
import { readProseFile } from "../../common/text-file.ts";
import type { Tokenizer } from "../../coordinator/text/text-model.ts";

/** Of a longer text, only so many passages of this size are encoded. */
const PASSAGES = 32;
const PASSAGE_CHARACTERS = 65_536;
/** The text must fill this many windows, so that they differ. */
const FEWEST_WINDOWS = 2;

async function readText(path: string): Promise<string> {
  const text = (await readProseFile(path)).trim();
  if (text === "") throw new UserError(`${path} holds no text`);
  if (text.includes("\0")) throw new UserError(`${path} is not a text file`);
  return text;
}

export async function readTexts(paths: readonly string[]): Promise<string> {
  if (paths.length === 0) throw new UserError("give text like the model will see: --text FILE");
  return (await Promise.all(paths.map(readText))).join("\n\n");
}

function thinned(text: string): string {
  if (text.length <= PASSAGES * PASSAGE_CHARACTERS) return text;
  const starts = Array.from({ length: PASSAGES }, (_, index) => Math.floor((index * text.length) / PASSAGES));
  return starts.map((start) => text.slice(start, start + PASSAGE_CHARACTERS)).join("\n\n");
}

export class Corpus {
  private constructor(
    readonly tokenizer: Tokenizer,
    /** The model's BOS, if it has one. */
    readonly start: readonly number[],
    readonly tokens: readonly number[],
  ) {}

  static async of(text: string, tokenizer: Tokenizer): Promise<Corpus> {
    return new Corpus(tokenizer, await tokenizer.encode("", true), await tokenizer.encode(thinned(text), false));
  }

  checkFills(length: number): void {
    if (this.tokens.length >= FEWEST_WINDOWS * length) return;
    throw new UserError(
      `the text is too short: it gives ${this.tokens.length} tokens, and samples of ${length} need ${FEWEST_WINDOWS * length}. Add more with --text FILE`,
    );
  }

  /** Spread evenly, each with the BOS. `phase`, from 0 to 1, moves each towards the next. Those of a short text overlap. */
  windows(count: number, length: number, phase = 0.5): number[][] {
    this.checkFills(length);
    return Array.from({ length: count }, (_, index) => {
      const first = Math.floor(((index + phase) / count) * (this.tokens.length - length));
      return [...this.start, ...this.tokens.slice(first, first + length - this.start.length)];
    });
  }
}
