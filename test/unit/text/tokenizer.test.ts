import { rmSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { readTextFile } from "../../../common/text-file.ts";
import { readFolderText } from "../../../coordinator/text/folder-text.ts";
import { readGgufText } from "../../../coordinator/text/gguf-text.ts";
import { openTextModel } from "../../../coordinator/text/open.ts";
import { PRE_TOKENIZERS } from "../../../coordinator/text/pre-tokenizers.ts";
import type { Tokenizer } from "../../../coordinator/text/text-model.ts";
import { VocabularyTokenizer } from "../../../coordinator/text/tokenizer.ts";
import {
  copyOfFixture,
  fixtureJson,
  fixturePath,
  type GgufMetadata,
  ggufBytes,
  patchJson,
  refusal,
  scratchFile,
} from "../../support/checkpoint-files.ts";

const ROOMY = 1000;
const BYTE_LEVEL = fixtureJson("vocabularies/byte-level.json");

async function fromGguf(settings: GgufMetadata): Promise<Tokenizer> {
  const metadata = Object.entries(settings).map(([key, value]) => [`tokenizer.ggml.${key}`, value]);
  const { vocabulary } = readGgufText(scratchFile("a.gguf", ggufBytes(Object.fromEntries(metadata))));
  return new VocabularyTokenizer(vocabulary, ROOMY);
}

const byteLevel = (pre: string, changes: GgufMetadata = {}) =>
  fromGguf({ model: "gpt2", pre, tokens: BYTE_LEVEL.tokens, merges: BYTE_LEVEL.merges, bos_token_id: 0, ...changes });

function sentencePiece(style: string, changes: GgufMetadata = {}): Promise<Tokenizer> {
  const { tokens, scores, types, spacePrefix } = fixtureJson(`vocabularies/sentencepiece-${style}.json`);
  return fromGguf({ model: "llama", tokens, scores, token_type: types, add_space_prefix: spacePrefix, ...changes });
}

const fromModel = async (path: string) => (await openTextModel(await openCheckpoint(path))).tokenizer;

describe("ids equal the reference's", () => {
  test.each(Object.keys(BYTE_LEVEL.cases))("byte-level GGUF, %s", async (pre) => {
    const tokenizer = await byteLevel(pre);
    for (const { name, text, tokens } of BYTE_LEVEL.cases[pre]) {
      expect(await tokenizer.encode(text, false), name).toEqual(tokens);
    }
  });

  test.each(["llama", "gemma"])("SentencePiece GGUF in the style of %s", async (style) => {
    const tokenizer = await sentencePiece(style);
    for (const { name, text, tokens } of fixtureJson(`vocabularies/sentencepiece-${style}.json`).cases) {
      expect(await tokenizer.encode(text, true), name).toEqual([1, ...tokens]);
      expect(tokenizer.decode([1, ...tokens, 2], true), name).toBe(text);
    }
  });

  test("a Llama 2 tokenizer.json", async () => {
    const { vocabulary } = await readFolderText(fixturePath("vocabularies/metaspace"));
    const tokenizer = new VocabularyTokenizer(vocabulary, ROOMY);
    for (const { name, text, tokens, decoded, decodedWithSpecial } of fixtureJson(
      "vocabularies/metaspace/cases.json",
    )) {
      expect(await tokenizer.encode(text, true), name).toEqual(tokens);
      expect(tokenizer.decode(tokens, true), name).toBe(decoded);
      expect(tokenizer.decode(tokens, false), name).toBe(decodedWithSpecial);
    }
  });

  test.each([
    ["tiny-llama", "tiny-llama/reference.json"],
    ["tiny-llama-biased", "tiny-llama-biased/reference.json"],
    ["tiny-llama-gguf/Q4_0.gguf", "tiny-llama-gguf/Q4_0.reference.json"],
    ["tiny-llama-gguf/F16-biased.gguf", "tiny-llama-gguf/F16-biased.reference.json"],
  ])("%s", async (model, reference) => {
    const tokenizer = await fromModel(fixturePath(model));
    const tokens = await tokenizer.encode(await readTextFile(fixturePath("demo/passage.txt")), true);
    expect(tokens.slice(0, 150)).toEqual(fixtureJson(reference).tokens);
  });
});

test.each([...PRE_TOKENIZERS.keys()])("pre-tokenizer %s loses no text", async (pre) => {
  const tokenizer = await byteLevel(pre);
  for (const { text } of BYTE_LEVEL.cases["gpt-2"]) {
    expect(tokenizer.decode(await tokenizer.encode(text, false), false).normalize()).toBe(text.normalize());
  }
});

describe.each([
  ["byte-level", () => fromModel(fixturePath("tiny-llama-biased"))],
  ["SentencePiece", () => sentencePiece("llama")],
])("%s", (_, open) => {
  test("any text survives a round trip, one whole character at a time", async () => {
    const tokenizer = await open();
    const unit = fc.oneof(fc.constantFrom(" ", "\n", "the", "\ufeff"), fc.string({ unit: "binary", maxLength: 2 }));
    const survives = fc.asyncProperty(fc.string({ unit }), async (text) => {
      fc.pre(!text.includes("▁"));
      const stream = tokenizer.stream([], true);
      expect((await tokenizer.encode(text, true)).map((token) => stream.push(token)).join("")).toBe(text);
      expect(stream.flush()).toBe("");
    });
    await fc.assert(survives, { seed: 5, numRuns: 200 });
  });

  test("any ids stream as they decode, broken characters included", async () => {
    const tokenizer = await open();
    const agrees = fc.property(fc.array(fc.nat(530), { maxLength: 40, size: "max" }), fc.boolean(), (tokens, skip) => {
      const stream = tokenizer.stream([], skip);
      expect(tokens.map((token) => stream.push(token)).join("") + stream.flush()).toBe(tokenizer.decode(tokens, skip));
    });
    fc.assert(agrees, { seed: 6, numRuns: 500 });
  });

  test("a lone surrogate becomes U+FFFD", async () => {
    const tokenizer = await open();
    expect(tokenizer.decode(await tokenizer.encode("a\ud83d b\udc4b👋", false), true)).toBe("a\ufffd b\ufffd👋");
  });

  test("longestTokenBytes is the longest token's", async () => {
    const tokenizer = await open();
    const lengths = Array.from({ length: ROOMY }, (_, token) => tokenizer.bytesOf(token).length);
    expect(tokenizer.longestTokenBytes).toBe(Math.max(...lengths));
  });

  test("a long text leaves the event loop turning", async () => {
    const tokenizer = await open();
    let turned = false;
    setImmediate(() => {
      turned = true;
    });
    await tokenizer.encode("the time machine ".repeat(10_000), false);
    expect(turned).toBe(true);
  });
});

test("a reply keeps its leading space only after text", async () => {
  const tokenizer = await sentencePiece("llama");
  const [bos, the] = await tokenizer.encode("the", true);
  expect(tokenizer.stream([bos], true).push(the)).toBe("the");
  expect(tokenizer.stream([bos, the], true).push(the)).toBe(" the");
  expect(Buffer.from(tokenizer.bytesOf(the)).toString()).toBe(" the");
});

test("equal scores merge from the left, and a character with no token is unknown", async () => {
  const tokens = ["<unk>", "<s>", "</s>", "a", "b", "c", "bc", "ab"];
  const tokenizer = await fromGguf({ model: "llama", tokens, scores: tokens.map(() => 0), add_space_prefix: false });
  expect(await tokenizer.encode("abc?", false)).toEqual([7, 5, 0]);
});

test.each(["tiny-llama-biased", "tiny-llama-gguf/F16-biased.gguf"])("special and padding ids of %s", async (model) => {
  const tokenizer = await fromModel(fixturePath(model));
  const tokens = await tokenizer.encode("<|im_start|>a<|im_end|>", false);
  expect(tokens).toEqual([1, 68, 2]);
  expect(tokenizer.decode(tokens, true)).toBe("a");
  expect(tokenizer.decode([...tokens, 300], false)).toBe("<|im_start|>a<|im_end|>");
});

describe("a folder's tokenizer", () => {
  const edited = (name: string, changes: object) => patchJson(copyOfFixture("tiny-llama-biased"), name, changes);

  test("ignores truncation left over from training", async () => {
    const truncation = { direction: "Right", max_length: 4, strategy: "LongestFirst", stride: 0 };
    const tokenizer = await fromModel(edited("tokenizer.json", { truncation }));
    expect(await tokenizer.encode("0123456789", false)).toHaveLength(10);
  });

  test("takes added tokens from tokenizer_config.json, within the embedding", async () => {
    const added_tokens_decoder = { 300: { content: "<é>" }, 301: { content: "<beyond>", special: true } };
    const tokenizer = await fromModel(edited("tokenizer_config.json", { added_tokens_decoder }));
    expect(await tokenizer.encode("<é>", false)).toEqual([300]);
    expect(tokenizer.decode([300], true)).toBe("<é>");
    expect(await refusal(tokenizer.encode("<beyond>", false))).toMatch(/token 301 \(<beyond>\).*no embedding/);
  });

  test("adds the BOS that tokenizer_config.json asks for", async () => {
    const changes = { add_bos_token: true, bos_token: { content: "<s>" } };
    const tokenizer = await fromModel(patchJson(copyOfFixture("tiny-llama"), "tokenizer_config.json", changes));
    expect(await tokenizer.encode("a", true)).toEqual([3, 68]);
  });

  test("is refused when absent, foreign or damaged", async () => {
    const folder = edited("tokenizer.json", { decoder: { type: "WordPiece" } });
    expect(await refusal(fromModel(folder))).toMatch(/unsupported decoder "WordPiece"/);
    scratchFile("tokenizer.json", "version https://git-lfs.github.com/spec/v1\n", folder);
    expect(await refusal(fromModel(folder))).toMatch(/tokenizer.json is a Git LFS pointer/);
    rmSync(join(folder, "tokenizer.json"));
    expect(await refusal(fromModel(folder))).toMatch(/has no tokenizer.json/);
    const broken = edited("tokenizer.json", { normalizer: { type: "Unheard" } });
    expect(await refusal(fromModel(broken))).toMatch(/invalid tokenizer/);
  });
});

test("a GGUF vocabulary that cannot be followed is refused by name", async () => {
  expect(await refusal(byteLevel("falcon"))).toMatch(/unsupported pre-tokenizer "falcon"/);
  expect(await refusal(fromGguf({ model: "bert" }))).toMatch(/unsupported tokenizer "bert"/);
  expect(await refusal(sentencePiece("llama", { scores: [0] }))).toMatch(/520 tokens but 1 values of scores/);
  expect(await refusal(byteLevel("llama-bpe", { bos_token_id: 9999 }))).toMatch(/needs a BOS/);
  const noResult = byteLevel("gpt-2", { tokens: ["x"], merges: ["x x"] });
  expect(await refusal(noResult)).toMatch(/merge "x x" does not make a token/);
});

test("a run that would abort the native library is refused", async () => {
  const tokenizer = await byteLevel("llama-bpe");
  expect(await refusal(tokenizer.encode(`a${" \x85".repeat(6_000_000)}b`, false))).toMatch(/run of white space/);
});
