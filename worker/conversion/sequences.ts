// Cuts text into the token sequences that a conversion calibrates and scores on.

/** Text to token ids, with the model's BOS first if asked and if it has one. */
export type Encode = (text: string, addSpecialTokens: boolean) => Promise<number[]>;

/** Generous, so that a passage fills at least one sequence. */
const CHARACTERS_PER_TOKEN = 16;
const HELD_OUT_SHARE = 0.1;

function evenlySpaced<T>(items: T[], count: number): T[] {
  if (items.length <= count) return items;
  return Array.from({ length: count }, (_, index) => items[Math.floor(((index + 0.5) * items.length) / count)]);
}

function cut<T extends string | number[]>(whole: T, length: number): T[] {
  const count = Math.ceil(whole.length / length);
  return Array.from({ length: count }, (_, index) => whole.slice(index * length, (index + 1) * length) as T);
}

/** Parts each text into its body and its last tenth. */
export function holdOut(texts: readonly string[]): { kept: string[]; heldOut: string[] } {
  const cutOf = (text: string) => Math.floor(text.length * (1 - HELD_OUT_SHARE));
  return {
    kept: texts.map((text) => text.slice(0, cutOf(text))),
    heldOut: texts.map((text) => text.slice(cutOf(text))),
  };
}

export const tokenCount = (sequences: readonly number[][]) => sequences.reduce((sum, { length }) => sum + length, 0);
export const longestOf = (sequences: readonly number[][]) =>
  sequences.reduce((longest, { length }) => Math.max(longest, length), 0);

/** Up to `tokens` in sequences of up to `length`, from all over the texts. Of long texts, little more is encoded. */
export async function sampleSequences(
  texts: readonly string[],
  encode: Encode,
  { tokens, length }: { tokens: number; length: number },
): Promise<number[][]> {
  const start = await encode("", true);
  const passages = texts.flatMap((text) => cut(text, length * CHARACTERS_PER_TOKEN));
  const characters = texts.reduce((sum, text) => sum + text.length, 0);
  const wanted = Math.ceil((passages.length * tokens * CHARACTERS_PER_TOKEN) / characters);
  const encoded = await Promise.all(evenlySpaced(passages, wanted).map((passage) => encode(passage, false)));
  const candidates = encoded
    .flatMap((passage) => cut(passage, length - start.length))
    .map((sequence) => [...start, ...sequence]);

  // Whole sequences come first, and then the longest of the others.
  const whole = candidates.filter((sequence) => sequence.length === length);
  const others = candidates.filter((sequence) => sequence.length < length).sort((a, b) => b.length - a.length);
  let room = tokens;
  return [...evenlySpaced(whole, Math.ceil(tokens / length)), ...others].flatMap((sequence) => {
    const fitting = sequence.slice(0, room);
    room -= fitting.length;
    return fitting.length > 1 ? [fitting] : [];
  });
}
