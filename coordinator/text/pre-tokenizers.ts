// A GGUF file names how its text is cut into words before merging; the rules themselves are not in the file.

export interface PreTokenizer {
  /** Applied in turn. Each match becomes a word, as does the text between matches. */
  patterns: string[];
  /** A word that is itself a token is taken whole, whatever the merges would make of it. */
  wholeWords?: boolean;
  composesUnicode?: boolean;
  /** Whether prompts start with a BOS, for files that do not say. */
  startsWithBos?: boolean;
}

const { raw } = String;
const either = (...choices: string[]) => choices.join("|");

const CONTRACTION = "'s|'t|'re|'ve|'m|'ll|'d";
const SPACES = raw`\s+(?!\S)|\s+`;
const LINE_ENDS = raw`\s*[\r\n]+`;
const WORD_LEAD = raw`[^\r\n\p{L}\p{N}]?`;
const SYMBOLS = raw` ?[^\s\p{L}\p{N}]+`;
const UPPER = raw`[\p{Lu}\p{Lt}\p{Lm}\p{Lo}\p{M}]`;
const LOWER = raw`[\p{Ll}\p{Lm}\p{Lo}\p{M}]`;
const DIGIT = raw`\p{N}`;

const GPT2 = either(CONTRACTION, raw` ?\p{L}+`, raw` ?\p{N}+`, SYMBOLS, SPACES);

const withNumbers = (number: string) =>
  either(`(?i:${CONTRACTION})`, raw`${WORD_LEAD}\p{L}+`, number, raw`${SYMBOLS}[\r\n]*`, LINE_ENDS, SPACES);

const TEKKEN = either(
  `${WORD_LEAD}${UPPER}*${LOWER}+`,
  `${WORD_LEAD}${UPPER}+${LOWER}*`,
  DIGIT,
  raw`${SYMBOLS}[\r\n/]*`,
  LINE_ENDS,
  SPACES,
);

const DEEPSEEK_V3 = either(
  raw`[!-/:-@\[-\x60{-~][A-Za-z]+`,
  raw`[^\r\n\p{L}\p{P}\p{S}]?[\p{L}\p{M}]+`,
  raw` ?[\p{P}\p{S}]+[\r\n]*`,
  LINE_ENDS,
  SPACES,
);

/** Cased letters, less the ranges that DeepSeek's own list leaves out. */
const DEEPSEEK_LETTER =
  raw`[\p{Lu}\p{Ll}\p{Lt}&&[^\x{560}-\x{588}\x{10c7}-\x{10ff}\x{1c80}-\x{1c8f}\x{2d00}-\x{2d2d}\x{a790}-\x{ab6f}` +
  raw`\x{10570}-\x{105bc}\x{10d00}-\x{10dff}\x{16e40}-\x{1dfff}]]`;

const DEEPSEEK_LLM = [
  raw`[\r\n]`,
  raw`\s?${DEEPSEEK_LETTER}+`,
  raw`\s?[!-/:-~\x{ff01}-\x{ff0f}\x{ff1a}-\x{ff5e}\x{2018}-\x{201f}\x{3000}-\x{3002}]+`,
  raw`\s+$`,
  "[\u0800-\u9fa5\uac00-\ud7ff]+",
  `${DIGIT}+`,
];

const llama3: PreTokenizer = { patterns: [withNumbers(`${DIGIT}{1,3}`)], wholeWords: true, startsWithBos: true };
const qwen2: PreTokenizer = { patterns: [withNumbers(DIGIT)], composesUnicode: true };

/** By `tokenizer.ggml.pre`. */
export const PRE_TOKENIZERS: ReadonlyMap<string, PreTokenizer> = new Map([
  ["gpt-2", { patterns: [GPT2] }],
  ["smollm", { patterns: [DIGIT, GPT2] }],
  ["llama-bpe", llama3],
  ["llama3", llama3],
  ["llama-v3", llama3],
  ["smaug-bpe", { patterns: llama3.patterns }],
  ["qwen2", qwen2],
  ["deepseek-r1-qwen", qwen2],
  ["tekken", { patterns: [TEKKEN], wholeWords: true, startsWithBos: true }],
  [
    "deepseek-coder",
    { patterns: [raw`[\r\n]`, raw`\s?\p{L}+`, raw`\s?\p{P}+`, "[\u0800-\u9fa5\uac00-\ud7ff]+", DIGIT] },
  ],
  ["deepseek-llm", { patterns: DEEPSEEK_LLM }],
  ["deepseek-v3", { patterns: [`${DIGIT}{1,3}`, "[\u4e00-\u9fa5\u3040-\u30ff]+", DEEPSEEK_V3] }],
]);
