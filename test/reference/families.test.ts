import { readFileSync } from "node:fs";
import { beforeAll, describe, expect, test } from "vitest";
import { fixtureJson } from "../support/checkpoint-files.ts";
import { expectClose } from "../support/closeness.ts";
import { fetchGemma } from "../support/gemma.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { expectGreedy, expectScores, perplexityRatio, readReference, score } from "../support/reference.ts";

const layout = (ranks: number, split: number, chunk: number, blockSize: number) => ({
  tensorParallelSize: ranks,
  decodeContextParallelSize: split,
  maxNumBatchedTokens: chunk,
  blockSize,
});

/** Chunks are shorter and longer than the windows. All the ranks that would copy a cache head split its tokens. */
const layoutsFor = (cacheHeads: number, splitChunk: number) => [
  layout(1, 1, 512, 16),
  layout(2, 1, 3, 5),
  layout(4, 1, 61, 16),
  layout(4, 4 / cacheHeads, splitChunk, 2),
];

/** A new family needs one line here. */
const FOLDERS = [
  { model: "mistral", cacheHeads: 2 },
  { model: "qwen2", cacheHeads: 2 },
  { model: "qwen3", cacheHeads: 1 },
  { model: "gemma3", cacheHeads: 1 },
  { model: "gemma3-multimodal", cacheHeads: 2 },
  { model: "deepseek-v2-lite", cacheHeads: 1 },
  { model: "deepseek-v2", cacheHeads: 1 },
  { model: "deepseek-v3", cacheHeads: 1 },
  { model: "deepseek-v3-halves", cacheHeads: 1 },
];

const GGUF_FILES = [
  { model: "mistral.gguf", cacheHeads: 2 },
  { model: "qwen2.gguf", cacheHeads: 2 },
  { model: "qwen3.gguf", cacheHeads: 1 },
  { model: "gemma3.gguf", cacheHeads: 1 },
  { model: "deepseek-v2-lite.gguf", cacheHeads: 1 },
  { model: "deepseek-v3.gguf", cacheHeads: 1 },
  { model: "k-quants.gguf", cacheHeads: 2 },
];

describe.each([...FOLDERS, ...GGUF_FILES])("$model", ({ model, cacheHeads }) => {
  const isGguf = model.endsWith(".gguf");
  const path = fixturePath(`families/${model}`);
  const reference = readReference(`families/${isGguf ? model.replace(/gguf$/, "") : `${model}/`}reference.json`);

  // A GGUF file differs from its family's folder in how it is sliced, which one layout on four ranks shows.
  const layouts = layoutsFor(cacheHeads, isGguf ? 61 : 7).filter((_, place) => !isGguf || place !== 2);

  test.each(layouts)(
    "equals transformers on $tensorParallelSize ranks, tokens split by $decodeContextParallelSize, in chunks of $maxNumBatchedTokens",
    async (options) => {
      const server = await serveModel(path, options);
      // Together, so that prefill and decode share steps.
      await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
      // Again, from whatever the prefix cache has kept.
      await expectGreedy(server, reference);
      await server.expectIdle();
    },
  );

  test("is close in default mode", async () => {
    const scores = await score(await serveModel(path, { exact: false }), reference.tokens);
    expectClose([perplexityRatio(scores, reference.logprobs)], [1], 0.03, "perplexity ratio");
  });
});

describe("Gemma 3 270M", () => {
  const reference = readReference("gemma/reference.json");
  let gemma: string;
  beforeAll(async () => {
    gemma = await fetchGemma();
  });

  test("equals transformers in exact mode, past its window, with the tokens split", async () => {
    const server = await serveModel(gemma, { ...layout(2, 2, 200, 16), maxModelLen: 2048, maxNumSeqs: 2 });
    await expectScores(server, reference, 600);
    await expectGreedy(server, reference);
  });

  test("keeps its perplexity within one percent, reads and continues text, and has no chat template", async () => {
    const server = await serveModel(gemma, { exact: false, maxModelLen: 2048, maxNumSeqs: 2 });
    const reply = async (path: string, body: object) => (await server.post(path, body)).json();
    const scores = await score(server, reference.tokens);
    expectClose([perplexityRatio(scores, reference.logprobs)], [1], 0.01, "perplexity ratio");

    for (const { name, text, tokens } of fixtureJson("gemma/token-cases.json")) {
      expect((await reply("/tokenize", { prompt: text })).tokens, name).toEqual(tokens);
    }
    const passage = await reply("/tokenize", { prompt: readFileSync(fixturePath("demo/passage.txt"), "utf8") });
    expect(passage.tokens.slice(0, reference.tokens.length)).toEqual(reference.tokens);

    const prompt = "The days of the week are Monday, Tuesday,";
    const { choices } = await reply("/v1/completions", { prompt, max_tokens: 6, temperature: 0 });
    expect(choices[0].text).toMatch(/^ Wednesday, Thursday, Friday/);
    const { error } = await reply("/v1/chat/completions", { messages: [{ role: "user", content: "Hi" }] });
    expect(error.message).toContain("--chat-template");
  });
});
