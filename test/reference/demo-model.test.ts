import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { resolveDemo } from "../../common/hub/demo.ts";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import {
  expectGreedy,
  expectScores,
  expectWarmScores,
  perplexityRatio,
  readReference,
  score,
} from "../support/reference.ts";

const demo = await resolveDemo();
const reference = readReference("demo/reference.json");

test.each([
  { tensorParallelSize: 1, maxNumBatchedTokens: 512, length: 2048 },
  { tensorParallelSize: 2, maxNumBatchedTokens: 3, length: 100 },
  { tensorParallelSize: 3, maxNumBatchedTokens: 37, length: 300 },
  { tensorParallelSize: 4, maxNumBatchedTokens: 128, length: 300 },
])(
  "exact mode equals transformers, cold and warm: $length tokens in chunks of $maxNumBatchedTokens on $tensorParallelSize ranks",
  async ({ length, ...options }) => {
    const server = await serveModel(demo, options);
    await expectScores(server, reference, length);
    await expectWarmScores(server, reference, [17, 64, 65, length / 2, length - 1]);
    await expectGreedy(server, reference);
    await server.expectIdle();
  },
);

test.each([1, 2])("default mode keeps perplexity within one percent on %d ranks", async (tensorParallelSize) => {
  const server = await serveModel(demo, { tensorParallelSize, exact: false });
  const scores = await score(server, reference.tokens);
  expectClose([perplexityRatio(scores, reference.logprobs)], [1], 0.01, "perplexity ratio");
});

test("token ids equal the reference tokenizer's", async () => {
  const server = await serveModel(demo);
  const read = (name: string) => readFileSync(fixturePath(`demo/${name}`), "utf8");
  const tokenize = async (prompt: string) => (await (await server.post("/tokenize", { prompt })).json()).tokens;
  for (const { name, text, tokens } of JSON.parse(read("token-cases.json"))) {
    expect(await tokenize(text), name).toEqual(tokens);
  }
  expect((await tokenize(read("passage.txt"))).slice(0, reference.tokens.length)).toEqual(reference.tokens);
});
