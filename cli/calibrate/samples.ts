// Stretches of the user's text that end in a question about something far back.
import { UserError } from "../../common/errors.ts";
import type { Corpus } from "./corpus.ts";
import { type Fact, makeFacts, PASSAGE_LEADS } from "./facts.ts";
import type { Random } from "./random.ts";

export interface Sample {
  prompt: number[];
  answer: number[];
  /** Where the prompt holds the answer's tokens: a start and an end. */
  source: [number, number];
}

export interface SampleKinds {
  /** Without them, their turns go to single facts. */
  passages: boolean;
}

const DEFAULT_LENGTHS = [1024, 2048];
/** Leaves room for a fact and its question, even at a token for each letter. */
const SHORTEST_SAMPLE = 256;
const TOKENS_PER_FACT = 256;
const MOST_FACTS = 5;
const [CUE_TOKENS, CONTINUED_TOKENS] = [12, 16];
const [SHALLOWEST, DEEPEST] = [0.05, 0.8];
/** Its multiples spread evenly over 0 to 1, however few are taken. */
const GOLDEN_STEP = (Math.sqrt(5) - 1) / 2;
const SENTENCE_SEARCH_TOKENS = 32;

export function checkLength(flag: string, length: number, contextLength: number): void {
  if (length >= SHORTEST_SAMPLE && length <= contextLength) return;
  throw new UserError(
    `${flag} must be from ${SHORTEST_SAMPLE} to ${contextLength}, the model's context, not ${length}`,
  );
}

/** The defaults shrink until they are within `room`. */
export function sampleLengths(given: number[] | undefined, contextLength: number, room = contextLength): number[] {
  const shrink = Math.min(1, room / Math.max(...DEFAULT_LENGTHS));
  const lengths = given ?? DEFAULT_LENGTHS.map((length) => Math.max(SHORTEST_SAMPLE, Math.floor(length * shrink)));
  for (const length of lengths) checkLength("--lengths", length, contextLength);
  return [...new Set(lengths)];
}

export class SampleMaker {
  private made = 0;

  constructor(
    private readonly corpus: Corpus,
    private readonly random: Random,
    private readonly kinds: SampleKinds = { passages: true },
  ) {}

  /** Prompt and answer add up to `length`. Of every four, two hold one fact, one several, and one asks for a passage. */
  async make(count: number, length: number): Promise<Sample[]> {
    const samples: Sample[] = [];
    for (const [index, window] of this.corpus.windows(count, length, this.random.next()).entries()) {
      const depth = SHALLOWEST + ((index * GOLDEN_STEP) % 1) * (DEEPEST - SHALLOWEST);
      const turn = this.made++;
      const several = Math.min(this.random.integer(2, MOST_FACTS), Math.floor(length / TOKENS_PER_FACT));
      const facts = makeFacts(this.random, turn % 4 === 1 ? several : 1, turn);
      const isPassage = this.kinds.passages && turn % 4 === 3;
      samples.push(await (isPassage ? this.askForPassage(window, depth) : this.askForFact(window, depth, facts)));
    }
    return samples;
  }

  private encode(text: string): Promise<number[]> {
    return this.corpus.tokenizer.encode(text, false);
  }

  /** The tokens that `text` has after a word. Alone, some tokenizers would put a space before it. */
  private async encodeWithin(text: string): Promise<number[]> {
    const [word, both] = await Promise.all([this.encode("a"), this.encode(`a${text}`)]);
    return both.slice(word.length);
  }

  /** The start of the last sentence before a depth, or the depth itself if none is near. */
  private placeAt(tokens: number[], depth: number): number {
    const { start, tokenizer } = this.corpus;
    const target = start.length + Math.floor(depth * (tokens.length - start.length));
    for (let place = target; place > Math.max(start.length, target - SENTENCE_SEARCH_TOKENS); place--) {
      if (/[.!?。]["”]?\s*$/.test(tokenizer.decode([tokens[place - 1]], true))) return place;
    }
    return target;
  }

  private async askForFact(window: number[], depth: number, facts: Fact[]): Promise<Sample> {
    const [asked, ...others] = await Promise.all(
      facts.map((fact) => Promise.all([fact.opening, fact.value, fact.closing].map((part) => this.encodeWithin(part)))),
    );
    const [opening, answer] = asked;
    const question = await this.encodeWithin(facts[0].question);
    const text = window.slice(0, window.length - [...asked, ...others.flat(), question, answer].flat().length);
    const insertions = [asked, ...others]
      .map((parts) => ({ parts, place: this.placeAt(text, parts === asked ? depth : this.random.next()) }))
      .sort((a, b) => a.place - b.place);
    const pieces: number[][] = [];
    let [copied, start] = [0, 0];
    for (const { parts, place } of insertions) {
      pieces.push(text.slice(copied, place));
      if (parts === asked) start = pieces.flat().length + opening.length;
      pieces.push(...parts);
      copied = place;
    }
    return { prompt: [...pieces, text.slice(copied), question].flat(), answer, source: [start, start + answer.length] };
  }

  private async askForPassage(window: number[], depth: number): Promise<Sample> {
    const lead = await this.encodeWithin(`\n\n${this.random.pick(PASSAGE_LEADS)}`);
    const text = window.slice(0, window.length - lead.length - CUE_TOKENS - CONTINUED_TOKENS);
    const start = this.placeAt(text, depth) + CUE_TOKENS;
    const source: Sample["source"] = [start, start + CONTINUED_TOKENS];
    return {
      prompt: [...text, ...lead, ...text.slice(start - CUE_TOKENS, start)],
      answer: text.slice(...source),
      source,
    };
  }
}
