// The trained architectures on worker processes whose CUDA kernels are emulated.
import { describe, test } from "vitest";
import { architectureFixture } from "../support/architectures.ts";
import { fixturePath, serveModel } from "../support/real-server.ts";
import { expectScores, readReference } from "../support/reference.ts";

describe.each(["mea", "tda", "nsa", "lansa", "lalte", "hasa"])("%s", (name) => {
  const { folder, reference } = architectureFixture(name);

  test.each([
    { tensorParallelSize: 1, maxNumBatchedTokens: 1 },
    { tensorParallelSize: 2, maxNumBatchedTokens: 61 },
  ])("equals PyTorch on $tensorParallelSize ranks in chunks of $maxNumBatchedTokens", async (options) => {
    await expectScores(await serveModel(folder, { ...options, maxNumSeqs: 4, devices: ["cuda"] }), reference);
  });
});

// models.test.ts has it in chunks on two ranks.
test("EL-attention equals transformers token by token on one rank", async () => {
  const options = { elAttention: "on" as const, maxNumBatchedTokens: 1, maxNumSeqs: 4 };
  const server = await serveModel(fixturePath("families/gpt2"), { ...options, devices: ["cuda"] });
  await expectScores(server, readReference("families/gpt2/reference.json"));
});
