import { readGgufHeader, readNumbers, readStrings } from "../../common/checkpoint/gguf-header.ts";
import { quoted, type Settings } from "../../common/checkpoint/settings.ts";
import { checkMerges, nativeEncoder } from "./native-encoder.ts";
import { PRE_TOKENIZERS, type PreTokenizer } from "./pre-tokenizers.ts";
import { readSamplingDefaults } from "./sampling-defaults.ts";
import { sentencePieceEncoder } from "./sentencepiece-encoder.ts";
import type { TextSource, Vocabulary } from "./vocabulary.ts";

const TOKEN_TYPE = { unknown: 2, control: 3, userDefined: 4, unused: 5 };

/** A file often names one end token where the model has several. */
const END_PIECES = new Set([
  "<|endoftext|>",
  "<|end_of_text|>",
  "<|im_end|>",
  "<|eot_id|>",
  "<|eom_id|>",
  "<|end|>",
  "<end_of_turn>",
]);

const SAMPLING_KEYS = {
  temperature: "temp",
  topK: "top_k",
  topP: "top_p",
  minP: "min_p",
  repetitionPenalty: "penalty_repeat",
};

interface TokenTable {
  pieces: string[];
  added: Set<number>;
  special: Set<number>;
}

/** What differs between the kinds of vocabulary. */
interface Scheme extends Pick<Vocabulary, "encode" | "spelling" | "spacePrefix"> {
  startsWithBos: boolean;
  defaultIds: Record<string, number>;
}

function readPerToken(settings: Settings, key: string, count: number): number[] {
  const values = readNumbers(settings, key);
  if (values.length !== count) throw settings.error(`it has ${count} tokens but ${values.length} values of ${key}`);
  return values;
}

function readTokenTable(settings: Settings): TokenTable {
  const table: TokenTable = { pieces: readStrings(settings, "tokens"), added: new Set(), special: new Set() };
  const types = settings.has("token_type") ? readPerToken(settings, "token_type", table.pieces.length) : [];
  types.forEach((type, token) => {
    // Unused tokens pad the vocabulary to the embedding's size, and stand for no text.
    if (type === TOKEN_TYPE.unused) table.pieces[token] = "";
    const special = type === TOKEN_TYPE.control || type === TOKEN_TYPE.unknown;
    if (special) table.special.add(token);
    if (special || type === TOKEN_TYPE.userDefined) table.added.add(token);
  });
  return table;
}

/** The tokenizer.json of a byte-level vocabulary. */
export function byteLevelDefinition(
  { pieces, added }: Pick<Vocabulary, "pieces" | "added">,
  merges: string[],
  rules: PreTokenizer,
): string {
  const matchedAsWritten = { single_word: false, lstrip: false, rstrip: false, normalized: false, special: false };
  const splits = rules.patterns.map((Regex) => ({
    type: "Split",
    pattern: { Regex },
    behavior: "Isolated",
    invert: false,
  }));
  const toBytes = { type: "ByteLevel", add_prefix_space: false, trim_offsets: false, use_regex: false };
  const outline = JSON.stringify({
    model: { type: "BPE", vocab: {}, ignore_merges: rules.wholeWords ?? false, merges },
    added_tokens: [...added].filter((id) => pieces[id]).map((id) => ({ id, content: pieces[id], ...matchedAsWritten })),
    normalizer: rules.composesUnicode ? { type: "NFC" } : null,
    pre_tokenizer: { type: "Sequence", pretokenizers: [...splits, toBytes] },
  });
  // Written as text, since an object with a key for every token is slow to build.
  const vocab = pieces.map((piece, token) => `${JSON.stringify(piece)}:${token}`).join();
  return outline.replace("{}", () => `{${vocab}}`);
}

function byteLevelScheme(settings: Settings, table: TokenTable): Scheme {
  const name = settings.text("pre");
  const rules = PRE_TOKENIZERS.get(name);
  if (!rules) {
    throw settings.error(
      `unsupported pre-tokenizer ${quoted(name)}. Supported: ${[...PRE_TOKENIZERS.keys()].join(", ")}`,
    );
  }
  const merges = readStrings(settings, "merges");
  checkMerges(merges, table.pieces, settings.file);
  const { encode } = nativeEncoder(byteLevelDefinition(table, merges, rules), settings.file);
  const startsWithBos = rules.startsWithBos ?? false;
  return { encode, spelling: "byte-level", spacePrefix: false, startsWithBos, defaultIds: {} };
}

function sentencePieceScheme(settings: Settings, { pieces, added }: TokenTable): Scheme {
  const scores = readPerToken(settings, "scores", pieces.length);
  const spacePrefix = settings.flag("add_space_prefix", true);
  const unknownToken = settings.integer("unknown_token_id", 0, pieces.length - 1, 0);
  const encode = sentencePieceEncoder({ pieces, scores, added, spacePrefix, unknownToken });
  const defaultIds = { unknown: unknownToken, bos: 1, eos: 2 };
  return { encode, spelling: "sentencepiece", spacePrefix, startsWithBos: true, defaultIds };
}

/** By `tokenizer.ggml.model`. */
const SCHEMES = new Map([
  ["gpt2", byteLevelScheme],
  ["llama", sentencePieceScheme],
]);

export function readGgufText(path: string): TextSource {
  const { metadata } = readGgufHeader(path);
  const settings = metadata.under("tokenizer.ggml");
  const kind = settings.text("model");
  const readScheme = SCHEMES.get(kind);
  if (!readScheme) {
    throw settings.error(
      `unsupported tokenizer ${quoted(kind)}. Supported: gpt2 (byte-level BPE), llama (SentencePiece)`,
    );
  }
  const table = readTokenTable(settings);
  const { startsWithBos, defaultIds, ...scheme } = readScheme(settings, table);
  const idOf = (role: string): number | undefined => {
    const id = settings.get(`${role}_token_id`) ?? defaultIds[role];
    // Converters write -1, often as an unsigned number, for a token that the model lacks.
    return typeof id === "number" && table.pieces[id] !== undefined ? id : undefined;
  };
  const pieceOf = (role: string) => table.pieces[idOf(role) ?? -1] ?? "";
  const addsBos = settings.flag("add_bos_token", startsWithBos);
  if (addsBos && idOf("bos") === undefined)
    throw settings.error("the model needs a BOS, but bos_token_id names no token");
  const endTokens = [
    ...["eos", "eot", "eom"].flatMap((role) => idOf(role) ?? []),
    ...[...table.added].filter((token) => END_PIECES.has(table.pieces[token])),
  ];
  return {
    vocabulary: { ...table, ...scheme, startToken: addsBos ? idOf("bos") : undefined, endTokens },
    chatTemplate: metadata.text("tokenizer.chat_template", "") || undefined,
    toolTemplate: metadata.text("tokenizer.chat_template.tool_use", "") || undefined,
    tokenNames: {
      bos_token: pieceOf("bos"),
      eos_token: pieceOf("eos"),
      unk_token: pieceOf("unknown"),
      pad_token: pieceOf("padding"),
    },
    samplingDefaults: readSamplingDefaults(metadata.under("general.sampling"), SAMPLING_KEYS),
  };
}
