import { z } from "zod";
import { readModelJson } from "../../common/checkpoint/foreign-file.ts";
import { isRecord, quoted, Settings } from "../../common/checkpoint/settings.ts";
import { checkMerges, type NativeEncoder, nativeEncoder } from "./native-encoder.ts";
import { SPACE_MARK } from "./token-bytes.ts";
import type { Vocabulary } from "./vocabulary.ts";

const MOST_TOKENS = 1 << 24;

const addedTokenSchema = z.object({
  id: z.coerce.number().int().min(0).max(MOST_TOKENS),
  content: z.string(),
  single_word: z.boolean().default(false),
  lstrip: z.boolean().default(false),
  rstrip: z.boolean().default(false),
  normalized: z.boolean().default(false),
  special: z.boolean().default(false),
});

type AddedToken = z.infer<typeof addedTokenSchema>;

export interface TokenizerJson extends NativeEncoder, Omit<Vocabulary, "startToken" | "endTokens"> {}

function parseAddedToken(settings: Settings, token: unknown): AddedToken {
  const parsed = addedTokenSchema.safeParse(token);
  if (!parsed.success) throw settings.error(`invalid added token ${quoted(token)}`);
  return parsed.data;
}

/** Fine-tunes often add or rename tokens in tokenizer_config.json alone, so its entries win. */
function readAddedTokens(definition: Settings, config: Settings): AddedToken[] {
  const own = definition.checked<unknown[]>("added_tokens", "a list", Array.isArray, []);
  const configured = config.checked<Record<string, object>>("added_tokens_decoder", "an object", isRecord, {});
  const tokens = [
    ...own.map((token) => parseAddedToken(definition, token)),
    ...Object.entries(configured).map(([id, token]) => parseAddedToken(config, { ...token, id })),
  ];
  return [...new Map(tokens.map((token) => [token.id, token])).values()].sort((first, second) => first.id - second.id);
}

function readDecoding(definition: Settings): Pick<Vocabulary, "spelling" | "spacePrefix"> {
  const decoder = definition.section("decoder");
  const listed = decoder.checked<unknown[]>("decoders", "a list", Array.isArray, []);
  const steps = listed.length > 0 ? listed.map((step) => new Settings(definition.file, step)) : [decoder];
  const step = (type: string) => steps.find((candidate) => candidate.get("type") === type);
  if (step("ByteLevel")) return { spelling: "byte-level", spacePrefix: false };
  const metaspace = step("Metaspace");
  if (metaspace) {
    const spacePrefix = metaspace.get("prepend_scheme") !== "never" && metaspace.flag("add_prefix_space", true);
    return { spelling: "sentencepiece", spacePrefix };
  }
  if (step("Replace")?.section("pattern").get("String") === SPACE_MARK) {
    return { spelling: "sentencepiece", spacePrefix: Boolean(step("Strip")?.get("start")) };
  }
  throw definition.error(
    `unsupported decoder ${quoted(decoder.text("type", "none"))}. Supported: byte-level and SentencePiece vocabularies`,
  );
}

function readPieces(model: Settings): string[] {
  const vocab = model.checked<object>("vocab", "an object or a list", (value) => typeof value === "object");
  // A unigram model lists [piece, score] in the order of ids.
  if (Array.isArray(vocab)) return vocab.map((entry) => String(entry?.[0]));
  const pieces: string[] = [];
  for (const [piece, id] of Object.entries(vocab)) {
    if (!Number.isInteger(id) || id < 0 || id > MOST_TOKENS) throw model.error(`${quoted(piece)} has id ${quoted(id)}`);
    pieces[id] = piece;
  }
  return pieces;
}

/** `config` is the tokenizer_config.json beside it. */
export async function readTokenizerJson(path: string, config: Settings): Promise<TokenizerJson> {
  const json = await readModelJson(path);
  const definition = new Settings(path, json);
  const decoding = readDecoding(definition);
  const model = definition.section("model");
  const pieces = readPieces(model);
  checkMerges(model.checked<unknown[]>("merges", "a list", Array.isArray, []), pieces, path);
  const addedTokens = readAddedTokens(definition, config);
  const vocab = model.get("vocab");
  for (const { id, content } of addedTokens) {
    pieces[id] = content;
    // The library ignores the stated id of an added token unless the vocabulary has it too.
    if (isRecord(vocab)) vocab[content] = id;
  }
  const native = nativeEncoder(JSON.stringify({ ...(json as object), added_tokens: addedTokens }), path);
  const idsOf = (tokens: AddedToken[]) => new Set(tokens.map(({ id }) => id));
  const special = idsOf(addedTokens.filter((token) => token.special));
  return { ...native, ...decoding, pieces, added: idsOf(addedTokens), special };
}
