import { describe, expect, onTestFinished, test, vi } from "vitest";
import type { EngineOptions } from "../../coordinator/engine/engine.ts";
import { expectClose } from "../support/closeness.ts";
import { addon } from "../support/kernels/devices.ts";
import { times } from "../support/random.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import {
  expectGreedy,
  expectScores,
  expectWarmScores,
  perplexityRatio,
  readReference,
  score,
} from "../support/reference.ts";

/** A new model needs one line here. Ranks are chosen so that most splits are uneven. */
const MODELS = [
  { model: "tiny-llama", ranks: 1 },
  { model: "tiny-llama-biased", ranks: 3 },
  { model: "tiny-llama-gguf/F32.gguf", ranks: 1 },
  { model: "tiny-llama-gguf/F16.gguf", ranks: 1 },
  { model: "tiny-llama-gguf/F16-biased.gguf", ranks: 2 },
  { model: "tiny-llama-gguf/BF16.gguf", ranks: 1 },
  { model: "tiny-llama-gguf/Q8_0.gguf", ranks: 1 },
  { model: "tiny-llama-gguf/Q4_0.gguf", ranks: 2 },
  // Four ranks cut this MLP inside its quantisation blocks.
  { model: "tiny-llama-gguf/Q4_1.gguf", ranks: 4 },
  { model: "tiny-llama-gguf/Q5_0.gguf", ranks: 1 },
  { model: "tiny-llama-gguf/Q5_1.gguf", ranks: 1 },
];

const LAYOUTS = [
  { tensorParallelSize: 1, maxNumBatchedTokens: 1, blockSize: 16 },
  { tensorParallelSize: 2, maxNumBatchedTokens: 7, blockSize: 1 },
  { tensorParallelSize: 3, maxNumBatchedTokens: 16, blockSize: 16 },
  { tensorParallelSize: 4, maxNumBatchedTokens: 25, blockSize: 5 },
  { tensorParallelSize: 5, maxNumBatchedTokens: 149, blockSize: 64 },
  { tensorParallelSize: 6, maxNumBatchedTokens: 512, blockSize: 32 },
];

const referenceOf = (model: string) =>
  readReference(model.endsWith(".gguf") ? model.replace(/gguf$/, "reference.json") : `${model}/reference.json`);

async function expectExact(model: string, options: Partial<EngineOptions>) {
  const reference = referenceOf(model);
  const server = await serveModel(fixturePath(model), options);
  // Together, so that prefill and decode share steps.
  await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
  const positions = times(17, (index) => reference.tokens.length - 1 - 5 * index);
  await expectWarmScores(server, reference, positions, options.blockSize);
  await server.expectIdle();
  return server;
}

/** Random weights amplify rounding far more than trained ones do. */
async function expectRoughly(model: string, options: Partial<EngineOptions>) {
  const { tokens, logprobs } = referenceOf(model);
  const server = await serveModel(fixturePath(model), { ...options, exact: false });
  const scores = await score(server, tokens);
  expectClose(scores, logprobs, 0.5);
  expectClose([perplexityRatio(scores, logprobs)], [1], 0.03, "perplexity ratio");
  return server;
}

describe.each(MODELS)("$model on $ranks ranks", ({ model, ranks }) => {
  test("equals transformers in exact mode", async () => {
    await expectExact(model, { tensorParallelSize: ranks });
  });
  test("is close in default mode", async () => {
    await expectRoughly(model, { tensorParallelSize: ranks });
  });
});

test.each(LAYOUTS)("$tensorParallelSize ranks, chunks of $maxNumBatchedTokens, blocks of $blockSize", (layout) =>
  expectExact("tiny-llama", layout),
);

test.each(addon.cpuForms)("the %s kernels", async (form) => {
  vi.stubEnv("HEADSHARD_CPU_FORM", form);
  onTestFinished(() => void vi.unstubAllEnvs());
  const servers = await Promise.all([expectExact("tiny-llama", {}), expectRoughly("tiny-llama-gguf/Q4_1.gguf", {})]);
  expect(servers.map((server) => server.status().ranks[0].kernelForm)).toEqual([form, form]);
});
