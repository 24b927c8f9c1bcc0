import { readFileSync } from "node:fs";
import { expect, test } from "vitest";
import { readsInWindow } from "../../common/model/cache-layout.ts";
import type { ServerOptions } from "../../coordinator/server.ts";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";

const TOLERANCE = 2e-3;

interface SparseCase {
  policies: Record<string, string>;
  length?: number;
  logprobs: number[];
  decode_reads: number;
  prefill_reads: number;
}

function sparseFixture(name: string) {
  const { model, tokens, cases } = JSON.parse(readFileSync(fixturePath(`sparse/${name}.json`), "utf8"));
  const policyArtifact = ["attention-predictor", "top-theta"].map((method) =>
    fixturePath(`sparse/${name}/${method}.json`),
  );
  return { modelPath: fixturePath(model), policyArtifact, tokens: tokens as number[], cases: cases as SparseCase[] };
}

async function scoreLast(server: RealServer, prompt: number[], count: number, policies: object) {
  const first = prompt.length - count;
  const response = await server.post("/v1/completions", {
    prompt,
    policies,
    max_tokens: 0,
    echo: true,
    logprobs: 0,
    logprob_start_len: first,
  });
  const { choices, usage, error } = await response.json();
  expect(error).toBeUndefined();
  return { logprobs: choices[0].logprobs.token_logprobs.slice(first), kv: usage.kv };
}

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
  const { modelPath, policyArtifact, tokens, cases } = sparseFixture(name);
  const server = await serveModel(modelPath, { ...options, policyArtifact, blockSize: 8, threads: 1 });
  const { layers, queryHeads } = server.model.config;
  const denseReads = (length: number) =>
    layers.reduce((sum, { attention }) => sum + queryHeads * readsInWindow(length, attention.window ?? length), 0);
  // Some then start from its cached prefix.
  await server.complete({ prompt: tokens.slice(0, 150), max_tokens: 1 });
  await Promise.all(
    cases.map(async (reference) => {
      const label = JSON.stringify(reference.policies);
      const prompt = tokens.slice(0, reference.length);
      const { logprobs, kv } = await scoreLast(server, prompt, reference.logprobs.length, reference.policies);
      const promptEnd = Math.min(prompt.length - 1, prompt.length - Number(/holdout=(\d+)/.exec(label)?.[1] ?? 0));
      const reads = [
        kv.prefill_read_fraction * denseReads(promptEnd),
        kv.decode_read_fraction * (denseReads(prompt.length - 1) - denseReads(promptEnd)),
      ];
      expect.soft(reads.map(Math.round), label).toEqual([reference.prefill_reads, reference.decode_reads]);
      expectClose(logprobs, reference.logprobs, TOLERANCE, label);
    }),
  );
  await server.expectIdle();
});

test("with a full budget each is dense", async () => {
  const { modelPath, policyArtifact, tokens } = sparseFixture("tiny-llama");
  const server = await serveModel(modelPath, { policyArtifact, blockSize: 8, threads: 1 });
  const dense = await scoreLast(server, tokens, 39, {});
  const everything = [
    ...[
      "attention-predictor:budget=1000",
      "resa:budget=1000,rectify=8",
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
