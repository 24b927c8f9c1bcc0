// Whole models on two worker processes, whose kernels are emulated and which reduce through the NCCL binding.
import { describe, expect, onTestFinished, test, vi } from "vitest";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { expectGreedy, expectScores, perplexityRatio, readReference, score } from "../support/reference.ts";

const MODELS = [
  { name: "GQA", model: "tiny-llama", split: 1 },
  { name: "GTA", model: "variants/gta", split: 1 },
  { name: "GLA", model: "variants/gla", split: 1 },
  { name: "MLA with its tokens split", model: "variants/mla", split: 2 },
  { name: "experts", model: "families/deepseek-v3", split: 1 },
  { name: "windows", model: "families/gemma3", split: 1 },
  { name: "GPT-2", model: "families/gpt2", split: 1 },
  { name: "EL-attention", model: "families/gpt2", split: 1, elAttention: "on" as const },
];

describe.each(MODELS)("$name", ({ model, split, elAttention }) => {
  const reference = readReference(`${model}/reference.json`);

  async function serve(exact: boolean) {
    if (model === "tiny-llama") vi.stubEnv("HEADSHARD_GPU_SELF_TEST", undefined);
    onTestFinished(() => void vi.unstubAllEnvs());
    const sizes = { tensorParallelSize: 2, decodeContextParallelSize: split, maxNumSeqs: 4, maxNumBatchedTokens: 80 };
    const server = await serveModel(fixturePath(model), { ...sizes, elAttention, devices: ["cuda"], exact });
    const { ranks } = server.status();
    expect(ranks.map(({ deviceName }) => deviceName)).toEqual([0, 1].map((at) => `cuda:${at} (Emulation, not a GPU)`));
    expect(new Set([process.pid, ...ranks.map(({ pid }) => pid)]).size).toBe(3);
    return server;
  }

  test("gives the reference's tokens and scores in exact mode", async () => {
    const server = await serve(true);
    // Together, so that prefill and decode share steps.
    await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
  });

  test("is close in default mode", async () => {
    const scores = await score(await serve(false), reference.tokens);
    expectClose([perplexityRatio(scores, reference.logprobs)], [1], 0.03, "perplexity ratio");
  });
});
