import { expect, test } from "vitest";
import type { ServerOptions } from "../../coordinator/server.ts";
import { expectClose } from "../support/closeness.ts";
import { serveModel } from "../support/real-server.ts";
import { expectAsPyTorch, scoreLast, sparseFixture } from "../support/sparse.ts";

/** In the third, the device holds less than one request, so every policy also runs over the host tier. */
const SERVERS: [model: string, options: Partial<ServerOptions>][] = [
  ["tiny-llama", { tensorParallelSize: 1 }],
  ["tiny-llama", { tensorParallelSize: 4, maxNumBatchedTokens: 37 }],
  ["tiny-llama", { tensorParallelSize: 1, kvCacheMemoryBytes: 160 * 1536, kvOffloadingSize: 0.01 }],
  ["mla", { tensorParallelSize: 2, maxNumBatchedTokens: 50 }],
  ["gla", { tensorParallelSize: 3 }],
  ["gla-private", { tensorParallelSize: 1 }],
  ["gta", { tensorParallelSize: 1 }],
  ["mea", { tensorParallelSize: 2 }],
  ["gemma3", { tensorParallelSize: 1, maxNumBatchedTokens: 60 }],
];

test.for(SERVERS)("%s with %o reads what PyTorch reads, and scores alike", async ([name, options]) => {
  const fixture = sparseFixture("sparse", name);
  const { modelPath, policyArtifact, tokens } = fixture;
  const server = await serveModel(modelPath, { ...options, policyArtifact, blockSize: 8, threads: 1 });
  // Some then start from its cached prefix.
  await server.complete({ prompt: tokens.slice(0, 150), max_tokens: 1 });
  await expectAsPyTorch(server, fixture);
});

test("with a full budget each is dense", async () => {
  const { modelPath, policyArtifact, tokens } = sparseFixture("sparse", "tiny-llama");
  const server = await serveModel(modelPath, { policyArtifact, blockSize: 8, threads: 1 });
  const dense = await scoreLast(server, tokens, 39, {});
  const everything = [
    ...[
      "attention-predictor:budget=1000",
      "resa:budget=1000,rectify=8",
      "nsa:budget=1000",
      "top-k:budget=1000",
      "top-theta:budget=1000",
    ].map((decode) => ({ decode: `${decode},holdout=40` })),
    { decode: "double-p:p1=1,p2=1,dense-below=0,interval=16,holdout=40" },
    { prefill: "top-k:budget=1000" },
    { prefill: "top-theta:budget=1000" },
  ];
  for (const policies of everything) {
    const { logprobs, kv } = await scoreLast(server, tokens, 39, policies);
    expectClose(logprobs, dense.logprobs, 1e-4, JSON.stringify(policies));
    expect(kv).toEqual(dense.kv);
  }
});
