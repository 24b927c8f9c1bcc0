import { readGgufHeader, readNumbers, readStrings } from "../../common/checkpoint/gguf-header.ts";
import type { Settings } from "../../common/checkpoint/settings.ts";
import { byteLevelDefinition } from "./gguf-text.ts";
import { PRE_TOKENIZERS, type PreTokenizer } from "./pre-tokenizers.ts";
import { SPACE_MARK } from "./token-bytes.ts";
import type { Vocabulary } from "./vocabulary.ts";

/** The parts of a tokenizer.json that differ between the kinds of vocabulary. */
interface Steps {
  normalizer: object | null;
  pre_tokenizer: object | null;
  decoder: object;
  model: object;
}

function byteLevelSteps(settings: Settings, vocabulary: Vocabulary): Steps {
  const rules = PRE_TOKENIZERS.get(settings.text("pre")) as PreTokenizer;
  const { normalizer, pre_tokenizer, model } = JSON.parse(
    byteLevelDefinition(vocabulary, readStrings(settings, "merges"), rules),
  );
  const decoder = { type: "ByteLevel", add_prefix_space: false, trim_offsets: false, use_regex: false };
  return { normalizer, pre_tokenizer, decoder, model };
}

/**
 * Every way to make a token of two others, the highest score first. SentencePiece takes the leftmost of equals, so a
 * run grows from its start: a longer left part first has the same effect.
 */
function mergesByScore({ pieces, added }: Vocabulary, scores: number[]): [string, string][] {
  const plain = pieces.flatMap((piece, token) => (piece && !added.has(token) ? [{ piece, score: scores[token] }] : []));
  const known = new Set(plain.map(({ piece }) => piece));
  return plain
    .flatMap(({ piece, score }) =>
      Array.from({ length: piece.length - 1 }, (_, at) => ({
        left: piece.slice(0, at + 1),
        right: piece.slice(at + 1),
        score,
      })).filter(({ left, right }) => known.has(left) && known.has(right)),
    )
    .sort((first, second) => second.score - first.score || second.left.length - first.left.length)
    .map(({ left, right }) => [left, right]);
}

function sentencePieceSteps(settings: Settings, vocabulary: Vocabulary): Steps {
  const { pieces, spacePrefix } = vocabulary;
  const replace = (text: string, content: string) => ({ type: "Replace", pattern: { String: text }, content });
  const prepend = spacePrefix ? [{ type: "Prepend", prepend: SPACE_MARK }] : [];
  const strip = spacePrefix ? [{ type: "Strip", content: " ", start: 1, stop: 0 }] : [];
  return {
    normalizer: { type: "Sequence", normalizers: [...prepend, replace(" ", SPACE_MARK)] },
    pre_tokenizer: null,
    decoder: {
      type: "Sequence",
      decoders: [replace(SPACE_MARK, " "), { type: "ByteFallback" }, { type: "Fuse" }, ...strip],
    },
    model: {
      type: "BPE",
      unk_token: pieces[settings.integer("unknown_token_id", 0, pieces.length - 1, 0)],
      byte_fallback: true,
      merges: mergesByScore(vocabulary, readNumbers(settings, "scores")),
    },
  };
}

function startingWith(piece: string, token: number): object {
  const start = { SpecialToken: { id: piece, type_id: 0 } };
  const text = (id: string) => ({ Sequence: { id, type_id: 0 } });
  return {
    type: "TemplateProcessing",
    single: [start, text("A")],
    pair: [start, text("A"), start, text("B")],
    special_tokens: { [piece]: { id: piece, ids: [token], tokens: [piece] } },
  };
}

/** A tokenizer.json that gives the same ids as `vocabulary`, which was read from the GGUF file at `path`. */
export function tokenizerJsonOfGguf(path: string, vocabulary: Vocabulary): object {
  const settings = readGgufHeader(path).metadata.under("tokenizer.ggml");
  const { pieces, added, special, startToken, spelling } = vocabulary;
  const { model, ...steps } = (spelling === "byte-level" ? byteLevelSteps : sentencePieceSteps)(settings, vocabulary);
  const asWritten = { single_word: false, lstrip: false, rstrip: false, normalized: false };
  const vocab = Object.fromEntries(pieces.flatMap((piece, token) => (piece ? [[piece, token]] : [])));
  return {
    version: "1.0",
    added_tokens: [...added]
      .filter((id) => pieces[id])
      .map((id) => ({ id, content: pieces[id], ...asWritten, special: special.has(id) })),
    ...steps,
    post_processor: startToken === undefined ? null : startingWith(pieces[startToken] as string, startToken),
    model: { ...model, vocab },
  };
}
