import { describe, test } from "vitest";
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

const ONE_SHOT = 512;
/** Later chunks meet cached tokens. */
const LONG_CHUNK = 61;

const layout = (ranks: number, split: number, chunk: number, blockSize: number) => ({
  tensorParallelSize: ranks,
  decodeContextParallelSize: split,
  maxNumBatchedTokens: chunk,
  blockSize,
});

const BY_HEAD = [layout(1, 1, ONE_SHOT, 16), layout(1, 1, 1, 5), layout(2, 1, LONG_CHUNK, 5), layout(4, 1, 7, 16)];
const splitInTwo = (ranks: number) => [layout(ranks, 2, LONG_CHUNK, 16), layout(ranks, 2, 1, 5)];

/** Tokens are split only among ranks that would copy a cache head. */
const VARIANTS = [
  { name: "gta", byToken: splitInTwo(4) },
  { name: "gta-private", byToken: splitInTwo(4) },
  { name: "gta-authors", byToken: [] },
  { name: "gla", byToken: splitInTwo(4) },
  { name: "gla-q", byToken: splitInTwo(4) },
  { name: "gla-private", byToken: splitInTwo(4) },
  { name: "gla-authors", byToken: [layout(4, 2, ONE_SHOT, 16)] },
  { name: "mla", byToken: [...splitInTwo(2), layout(4, 2, 7, 16), layout(4, 4, ONE_SHOT, 5)] },
  { name: "mea", byToken: [layout(8, 2, LONG_CHUNK, 5)] },
];

describe.each(VARIANTS)("$name", ({ name, byToken }) => {
  const folder = fixturePath(`variants/${name}`);
  const reference = readReference(`variants/${name}/reference.json`);

  test.each([...BY_HEAD, ...byToken])(
    "equals PyTorch on $tensorParallelSize ranks, tokens split by $decodeContextParallelSize, in chunks of $maxNumBatchedTokens and pages of $blockSize",
    async (options) => {
      const server = await serveModel(folder, options);
      // Together, so that prefill and decode share steps.
      await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
      await expectWarmScores(server, reference, [97, 120, 149], options.blockSize * options.decodeContextParallelSize);
      await server.expectIdle();
    },
  );

  test("is close in default mode", async () => {
    const server = await serveModel(folder, { tensorParallelSize: 2, exact: false });
    const scores = await score(server, reference.tokens);
    expectClose(scores, reference.logprobs, 0.5);
    expectClose([perplexityRatio(scores, reference.logprobs)], [1], 0.03, "perplexity ratio");
  });
});
