import { expect, test } from "vitest";
import type { ServerOptions } from "../../coordinator/server.ts";
import { expectClose } from "../support/closeness.ts";
import { serveModel } from "../support/real-server.ts";
import { retentionFixture, runCase } from "../support/retention.ts";

const TOLERANCE = 2e-3;

// Between them: whole heads, uneven shares and copied heads on a rank, and chunks that end everywhere.
const SERVERS: [model: string, options: Partial<ServerOptions>][] = [
  ["tiny-llama", { tensorParallelSize: 1 }],
  ["tiny-llama", { tensorParallelSize: 2, maxNumBatchedTokens: 37, blockSize: 8 }],
  ["tiny-llama", { tensorParallelSize: 4, maxNumBatchedTokens: 100 }],
  ["mla", { tensorParallelSize: 1, maxNumBatchedTokens: 50 }],
  ["mla", { tensorParallelSize: 2 }],
  ["gla", { tensorParallelSize: 1 }],
  ["gla", { tensorParallelSize: 3, maxNumBatchedTokens: 90 }],
  ["gla-private", { tensorParallelSize: 2 }],
  ["gta", { tensorParallelSize: 2 }],
  ["mea", { tensorParallelSize: 1 }],
  ["mea", { tensorParallelSize: 3 }],
  ["gemma3", { tensorParallelSize: 2, maxNumBatchedTokens: 60, blockSize: 4 }],
];

test.for(SERVERS)(
  "%s with %o keeps what PyTorch and kvpress keep, cold and from the prefix cache",
  async ([name, options]) => {
    const { modelPath, policyArtifact, tokens, cases } = retentionFixture(name);
    const server = await serveModel(modelPath, { ...options, policyArtifact });
    const checkAll = () =>
      Promise.all(
        cases.map(async (reference) => {
          const { kept, logprobs, update } = await runCase(server, tokens, reference);
          expect.soft(kept, reference.policy).toEqual(reference.kept);
          expectClose(logprobs, reference.logprobs, TOLERANCE, reference.policy);
          return update?.cachedTokens ?? 0;
        }),
      );
    await checkAll();
    const cachedTokens = await checkAll();
    expect(cachedTokens.filter((count) => count > 100).length).toBeGreaterThan(2);
    await server.expectIdle();
  },
);
