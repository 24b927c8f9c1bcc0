// SentencePiece merges the adjacent pair whose result scores highest, and the leftmost among equals. A GGUF file holds
// only those scores. The `tokenizers` library needs a ranked list of merges, which cannot express such ties.
import { setImmediate as nextTurn } from "node:timers/promises";
import TinyQueue from "tinyqueue";
import { SPACE_MARK } from "./token-bytes.ts";
import type { Encoder } from "./vocabulary.ts";

export interface SentencePieces {
  pieces: readonly string[];
  scores: readonly number[];
  added: ReadonlySet<number>;
  spacePrefix: boolean;
  /** For a character with neither a token nor byte tokens. */
  unknownToken: number;
}

/** Two adjacent symbols, which span `start` to `end` and meet at `middle`. */
interface Merge {
  score: number;
  start: number;
  middle: number;
  end: number;
}

/** A few milliseconds of work, after which other requests get the event loop. */
const STEPS_PER_TURN = 8192;
const MERGED = -1;

/** Pauses at each `yield`, and appends its tokens to a list that it is given. */
type Steps = Generator<void, void>;

function anyOf(texts: string[]): RegExp {
  const longestFirst = texts.sort((first, second) => second.length - first.length);
  const escaped = longestFirst.map((text) => text.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  return new RegExp(escaped.join("|") || "(?!)", "g");
}

class SentencePieceModel {
  private readonly ids = new Map<string, number>();
  private readonly addedIds = new Map<string, number>();
  private readonly addedPattern: RegExp;
  /** The characters that some token joins to a following space. After any other, a space starts a separate word. */
  private readonly joinedToSpace = new Set<string>();

  constructor(private readonly source: SentencePieces) {
    source.pieces.forEach((piece, token) => {
      if (piece) (source.added.has(token) ? this.addedIds : this.ids).set(piece, token);
      for (let at = piece.indexOf(SPACE_MARK, 1); at > 0; at = piece.indexOf(SPACE_MARK, at + 1)) {
        this.joinedToSpace.add(piece[at - 1]);
      }
    });
    this.addedPattern = anyOf([...this.addedIds.keys()]);
  }

  *encode(text: string, tokens: number[]): Steps {
    let start = 0;
    for (const { 0: piece, index } of text.matchAll(this.addedPattern)) {
      yield* this.encodePlain(text.slice(start, index), tokens);
      tokens.push(this.addedIds.get(piece) as number);
      start = index + piece.length;
      yield;
    }
    yield* this.encodePlain(text.slice(start), tokens);
  }

  private *encodePlain(plain: string, tokens: number[]): Steps {
    if (!plain) return;
    const text = (this.source.spacePrefix ? ` ${plain}` : plain).replaceAll(" ", SPACE_MARK);
    let start = 0;
    for (let at = text.indexOf(SPACE_MARK, 1); at > 0; at = text.indexOf(SPACE_MARK, at + 1)) {
      if (this.joinedToSpace.has(text[at - 1])) continue;
      yield* this.encodeWord(text.slice(start, at), tokens);
      start = at;
    }
    yield* this.encodeWord(text.slice(start), tokens);
  }

  private *encodeWord(word: string, tokens: number[]): Steps {
    // A symbol is known by where it starts. These give its end, and the start of the symbol before it.
    const ends = new Array<number>(word.length);
    const previous = new Array<number>(word.length + 1);
    const merges = new TinyQueue<Merge>([], (a, b) => b.score - a.score || a.start - b.start);
    const consider = (start: number, middle: number) => {
      const token = this.ids.get(word.slice(start, ends[middle]));
      if (token !== undefined) merges.push({ score: this.source.scores[token], start, middle, end: ends[middle] });
    };
    for (let start = 0; start < word.length; start = ends[start]) {
      ends[start] = start + ((word.codePointAt(start) as number) > 0xffff ? 2 : 1);
      previous[ends[start]] = start;
      if (start > 0) consider(previous[start], start);
      yield;
    }
    for (let merge = merges.pop(); merge; merge = merges.pop()) {
      yield;
      const { start, middle, end } = merge;
      if (ends[start] !== middle || ends[middle] !== end) continue;
      ends[start] = end;
      ends[middle] = MERGED;
      previous[end] = start;
      if (start > 0) consider(previous[start], start);
      if (end < word.length) consider(start, end);
    }
    for (let start = 0; start < word.length; start = ends[start]) {
      tokens.push(...this.tokensOf(word.slice(start, ends[start])));
      yield;
    }
  }

  private tokensOf(symbol: string): number[] {
    const token = this.ids.get(symbol);
    if (token !== undefined) return [token];
    const bytePiece = (byte: number) => `<0x${byte.toString(16).toUpperCase().padStart(2, "0")}>`;
    const bytes = Array.from(Buffer.from(symbol), (byte) => this.ids.get(bytePiece(byte)));
    return bytes.includes(undefined) ? [this.source.unknownToken] : (bytes as number[]);
  }
}

export function sentencePieceEncoder(source: SentencePieces): Encoder {
  const model = new SentencePieceModel(source);
  return async (text) => {
    const tokens: number[] = [];
    const steps = model.encode(text, tokens);
    for (let count = 1; !steps.next().done; count++) if (count % STEPS_PER_TURN === 0) await nextTurn();
    return tokens;
  };
}
