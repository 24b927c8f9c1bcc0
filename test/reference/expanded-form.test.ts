import { expect, onTestFinished, test, vi } from "vitest";
import { openCheckpoint } from "../../common/checkpoint/open.ts";
import { Program } from "../../kernels/program.ts";
import { expectClose } from "../support/closeness.ts";
import { localEngine } from "../support/local-engine.ts";
import { fixturePath } from "../support/real-server.ts";
import { readReference } from "../support/reference.ts";
import { joinUpdates, tokenRequest } from "../support/token-requests.ts";

/** A CPU in float32 always absorbs, so it is given the program of a GPU. The second chunk meets cached tokens. */
const LIMITS = {
  device: "cuda",
  maxNumSeqs: 1,
  maxNumBatchedTokens: 61,
  blockSize: 5,
  poolBlocks: 64,
  enablePrefixCaching: false,
};

test.each([
  ...["gla", "gla-q", "gla-private", "gla-authors", "mla", "mea"].map((name) => `variants/${name}`),
  "families/deepseek-v3",
])("the expanded form of %s equals PyTorch", async (model) => {
  const { tokens, logprobs } = readReference(`${model}/reference.json`);
  const engine = await localEngine(await openCheckpoint(fixturePath(model)), LIMITS);
  const merges = vi.spyOn(Program.prototype, "merge");
  onTestFinished(() => merges.mockRestore());
  onTestFinished(engine.close);
  const { updates } = engine.add(tokenRequest(tokens, 0, { topLogprobs: 0, scorePrompt: true }));
  await engine.drain();
  expect(merges).toHaveBeenCalled();
  expectClose(joinUpdates(updates).promptScores?.map(({ logprob }) => logprob as number) ?? [], logprobs, 2e-3);
});
