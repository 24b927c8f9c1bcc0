import { describe, expect, onTestFinished, test } from "vitest";
import { HeadshardClient } from "../../client/index.js";
import { architectureFixture, RANDOM_ARCHITECTURES } from "../support/architectures.ts";
import { fixtureJson } from "../support/checkpoint-files.ts";
import { serveModel } from "../support/real-server.ts";
import { expectGreedy, expectScores, expectWarmScores } from "../support/reference.ts";

const SHARES_PREFIXES = ["mea", "tda", "tra", "nsa", "nsa-mean"];

describe.each(RANDOM_ARCHITECTURES)("%s", (name) => {
  const { folder, reference } = architectureFixture(name);

  // Three ranks copy a cache head and split its query heads unevenly.
  test.each([
    { tensorParallelSize: 1, maxNumBatchedTokens: 1, blockSize: 8 },
    { tensorParallelSize: 2, maxNumBatchedTokens: 61 },
    { tensorParallelSize: 3, maxNumBatchedTokens: 512 },
  ])("equals PyTorch on $tensorParallelSize ranks in chunks of $maxNumBatchedTokens", async (options) => {
    const server = await serveModel(folder, options);
    // Together, so that prefill and decode share steps.
    await Promise.all([expectScores(server, reference), expectGreedy(server, reference)]);
    if (SHARES_PREFIXES.includes(name)) await expectWarmScores(server, reference, [97, 120, 149], options.blockSize);
    // This one takes over the first's state.
    else await expectScores(server, reference);
    await server.expectIdle();
  });
});

const cases: { prompt: string; answer: string }[] = fixtureJson("architectures/trained/cases.json");
const CHANCE = 1 / 36;

test.each(["dense", "nsa", "lalte", "tda", "mea", "hasa", "gpt2"])(
  "the trained %s recalls over gRPC within a point of PyTorch",
  async (name) => {
    const { folder, read } = architectureFixture(name, "trained");
    const server = await serveModel(folder, { tensorParallelSize: name === "gpt2" ? 1 : 2, exact: false });
    const client = new HeadshardClient({ address: server.grpcAddress });
    onTestFinished(() => client.close());
    const replies = await Promise.all(
      cases.map(({ prompt }) => client.generate({ prompt, maxTokens: 1, sampling: { temperature: 0 } })),
    );
    const correct = replies.filter(({ choices }, place) => choices[0].text === cases[place].answer).length;
    expect(Math.abs(correct - read("score").correct)).toBeLessThanOrEqual(cases.length / 100);
    expect(correct).toBeGreaterThan(20 * CHANCE * cases.length);
  },
);
