import { expect, test } from "vitest";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { asSource } from "../../worker/conversion/source.ts";
import { copyOfFixture, patchJson, refusal } from "../support/checkpoint-files.ts";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { expectGreedy, expectScores, perplexityRatio, readReference, score } from "../support/reference.ts";

const GPT2 = fixturePath("families/gpt2");
const POSITIONS = 192;
const referenceOf = (model: string) =>
  readReference(`families/${model.endsWith(".gguf") ? model.replace(/gguf$/, "") : `${model}/`}reference.json`);

test.each([
  { model: "gpt2", elAttention: "off", ranks: 1, split: 1, chunk: 512 },
  { model: "gpt2", elAttention: "off", ranks: 2, split: 1, chunk: 1 },
  { model: "gpt2", elAttention: "on", ranks: 1, split: 1, chunk: 1 },
  { model: "gpt2", elAttention: "on", ranks: 2, split: 2, chunk: 7 },
  { model: "gpt2-bare", elAttention: "off", ranks: 3, split: 1, chunk: 7 },
  { model: "gpt2.gguf", elAttention: "off", ranks: 3, split: 1, chunk: 61 },
  { model: "gpt2.gguf", elAttention: "on", ranks: 2, split: 1, chunk: 61 },
] as const)(
  "$model equals transformers with EL-attention $elAttention, on $ranks ranks, tokens split by $split, in chunks of $chunk",
  async ({ model, elAttention, ranks, split, chunk }) => {
    const reference = referenceOf(model);
    const server = await serveModel(fixturePath(`families/${model}`), {
      elAttention,
      tensorParallelSize: ranks,
      decodeContextParallelSize: split,
      maxNumBatchedTokens: chunk,
      blockSize: 5,
    });
    // Together, so that prefill and decode share steps.
    await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
    // Again, from the prefix cache.
    await expectGreedy(server, reference);
    await server.expectIdle();
  },
);

test.each(["off", "on"] as const)("int8 KV in default mode is close, with EL-attention %s", async (elAttention) => {
  const { tokens, logprobs } = referenceOf("gpt2");
  const server = await serveModel(GPT2, { elAttention, exact: false, int8Kv: true, maxNumBatchedTokens: 61 });
  expectClose([perplexityRatio(await score(server, tokens), logprobs)], [1], 0.01, "perplexity ratio");
});

test("no request reaches past the learned positions", async () => {
  const server = await serveModel(GPT2);
  const prompt = Array.from({ length: 2 * POSITIONS }, (_, place) => 4 + (place % 251));
  const limit = `maximum context length is ${POSITIONS} tokens`;
  expect((await server.complete({ prompt: prompt.slice(0, POSITIONS - 2), max_tokens: 2 })).tokens).toHaveLength(2);
  await expect(server.complete({ prompt: prompt.slice(0, POSITIONS - 2), max_tokens: 3 })).rejects.toThrow(limit);
  await expect(server.complete({ prompt, policies: { retention: "streaming" } })).rejects.toThrow(limit);
  await expect(server.complete({ prompt, policies: { retention: "locret" } })).rejects.toThrow("learned positions");

  // Each chunk starts from position 0, so keeping one of two equal ones is reading it alone.
  const [start, chunk, question] = [prompt.slice(0, 4), prompt.slice(4, 150), prompt.slice(150, 166)];
  const fields = { max_tokens: 4, logprobs: 0 };
  const alone = await server.complete({ ...fields, prompt: [...start, ...chunk, ...question] });
  const policies = { retention: `parallelcomp:chunk=${chunk.length},chunks=1,question=${question.length}` };
  const twice = await server.complete({ ...fields, prompt: [...start, ...chunk, ...chunk, ...question], policies });
  expectClose(twice.logprobs, alone.logprobs, 2e-3);

  await expect(serveModel(GPT2, { maxModelLen: POSITIONS + 1 })).rejects.toThrow(`context of ${POSITIONS} tokens`);
});

test.each([
  [/add_cross_attention/, { add_cross_attention: true }],
  [/activation_function "relu"/, { activation_function: "relu" }],
  [/only causal language models/, { architectures: ["GPT2ForSequenceClassification"] }],
  [/does not make 5 equal heads/, { n_head: 5 }],
  [/embed_positions.weight" has shape \[192, 64\]/, { n_positions: 1024 }],
])("a config is refused with %s", async (message, changes) => {
  const folder = patchJson(copyOfFixture("families/gpt2"), "config.json", changes);
  expect(await refusal(openCheckpoint(folder))).toMatch(message);
});

test("conversion is refused with the reason", async () => {
  const checkpoint = await openCheckpoint(GPT2);
  expect(() => asSource(checkpoint)).toThrow("learned positions; LayerNorm");
});
