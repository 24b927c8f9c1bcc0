// The trained architectures on worker processes whose CUDA kernels are emulated.
import { describe, test } from "vitest";
import { architectureFixture } from "../support/architectures.ts";
import { serveModel } from "../support/real-server.ts";
import { expectScores } from "../support/reference.ts";

describe.each(["mea", "tda", "nsa", "lansa", "lalte", "hasa"])("%s", (name) => {
  const { folder, reference } = architectureFixture(name);

  test.each([
    { tensorParallelSize: 1, maxNumBatchedTokens: 1 },
    { tensorParallelSize: 2, maxNumBatchedTokens: 61 },
  ])("equals PyTorch on $tensorParallelSize ranks in chunks of $maxNumBatchedTokens", async (options) => {
    await expectScores(await serveModel(folder, { ...options, maxNumSeqs: 4, devices: ["cuda"] }), reference);
  });
});
