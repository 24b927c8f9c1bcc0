import fc from "fast-check";
import { expect, test } from "vitest";
import { exportText } from "../../../coordinator/text/export.ts";
import { readFolderText } from "../../../coordinator/text/folder-text.ts";
import { readGgufText } from "../../../coordinator/text/gguf-text.ts";
import { VocabularyTokenizer } from "../../../coordinator/text/tokenizer.ts";
import {
  copyOfFixture,
  fixtureJson,
  type GgufMetadata,
  ggufBytes,
  scratchFile,
} from "../../support/checkpoint-files.ts";
import { scratchFolder } from "../../support/scratch-folder.ts";

const ROOMY = 1000;
const BYTE_LEVEL = fixtureJson("vocabularies/byte-level.json");

async function exported(format: "gguf" | "safetensors", path: string) {
  const { files, configKeys } = await exportText({ format, path });
  const folder = scratchFolder();
  for (const [name, contents] of files) scratchFile(name, contents, folder);
  scratchFile("config.json", JSON.stringify(configKeys), folder);
  return readFolderText(folder);
}

async function bothWays(settings: GgufMetadata, further: GgufMetadata = {}) {
  const metadata = Object.entries(settings).map(([key, value]) => [`tokenizer.ggml.${key}`, value]);
  const path = scratchFile("a.gguf", ggufBytes({ ...Object.fromEntries(metadata), ...further }));
  const texts = [await exported("gguf", path), readGgufText(path)];
  const [folder, gguf] = texts.map(({ vocabulary }) => new VocabularyTokenizer(vocabulary, ROOMY));
  expect(folder.endTokens).toEqual(gguf.endTokens);
  return { folder, gguf, text: texts[0] };
}

test.each(Object.keys(BYTE_LEVEL.cases))("a byte-level vocabulary keeps its ids: %s", async (pre) => {
  const { tokens, merges } = BYTE_LEVEL;
  const { folder, gguf } = await bothWays({ model: "gpt2", pre, tokens, merges, bos_token_id: 0 });
  for (const { name, text, tokens } of BYTE_LEVEL.cases[pre]) {
    expect(await folder.encode(text, false), name).toEqual(tokens);
    expect(await folder.encode(text, true), name).toEqual(await gguf.encode(text, true));
    expect(folder.decode(tokens, true), name).toBe(gguf.decode(tokens, true));
  }
});

test.each(["llama", "gemma"])("a SentencePiece vocabulary keeps its ids: %s", async (style) => {
  const { tokens, scores, types, spacePrefix, cases } = fixtureJson(`vocabularies/sentencepiece-${style}.json`);
  const { folder, gguf } = await bothWays({
    model: "llama",
    tokens,
    scores,
    token_type: types,
    add_space_prefix: spacePrefix,
  });
  for (const { name, text, tokens } of cases) {
    expect(await folder.encode(text, true), name).toEqual([1, ...tokens]);
    expect(folder.decode([1, ...tokens, 2], true), name).toBe(text);
  }
  const texts = fc.array(fc.constantFrom<string>(...tokens.slice(259), "</s>", " ", "   ", "\n", "é😀"), {
    maxLength: 20,
  });
  const property = fc.asyncProperty(texts, async (parts) => {
    const text = parts.join("").replaceAll("▁", " ");
    expect(await folder.encode(text, true)).toEqual(await gguf.encode(text, true));
  });
  await fc.assert(property, { seed: 1, numRuns: 500 });
});

test("a run of spaces whose tokens tie, as in Llama 2, grows from its start", async () => {
  const tokens = ["<unk>", "<s>", "</s>", "▁▁", "▁▁▁▁", "▁▁▁", "▁▁▁▁▁", "▁"];
  const { folder, gguf } = await bothWays({ model: "llama", tokens, scores: tokens.map(() => -1e9) });
  for (let count = 1; count < 20; count++) {
    expect(await folder.encode(" ".repeat(count), false)).toEqual(await gguf.encode(" ".repeat(count), false));
  }
});

test("the chat template and sampling defaults of a GGUF file are kept", async () => {
  const { tokens, merges } = BYTE_LEVEL;
  const further = {
    "tokenizer.chat_template": "{{ eos_token }}",
    "general.sampling.temp": 0.5,
    "general.sampling.top_k": 7,
  };
  const { text } = await bothWays({ model: "gpt2", pre: "gpt-2", tokens, merges, eos_token_id: 1 }, further);
  expect(text).toMatchObject({
    chatTemplate: "{{ eos_token }}",
    tokenNames: { eos_token: tokens[1] },
    samplingDefaults: { temperature: 0.5, topK: 7 },
  });
});

test("a folder keeps an end token that only its config.json names", async () => {
  const folder = copyOfFixture("tiny-llama");
  scratchFile("generation_config.json", "{}", folder);
  scratchFile("config.json", '{"eos_token_id": 7}', folder);
  expect((await exported("safetensors", folder)).vocabulary.endTokens).toEqual([7, 2]);
});
