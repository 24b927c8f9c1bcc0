// The fixtures of training/sparse and training/prefill; test/fixtures/README.md has their format.
import { readdirSync, readFileSync } from "node:fs";
import { expect } from "vitest";
import { readsInWindow } from "../../common/model/cache-layout.ts";
import { expectClose } from "./closeness.ts";
import { fixturePath, type KvUsage, type RealServer } from "./real-server.ts";

const TOLERANCE = 2e-3;

interface SparseCase {
  policies: Record<string, string>;
  start?: number;
  length?: number;
  logprobs: number[];
  decode_reads: number;
  prefill_reads: number;
}

export function sparseFixture(kind: "sparse" | "prefill", name: string) {
  const folder = fixturePath(`${kind}/${name}`);
  const { model, tokens, cases, scored_every = 1 } = JSON.parse(readFileSync(`${folder}.json`, "utf8"));
  return {
    modelPath: fixturePath(model),
    policyArtifact: readdirSync(folder).map((file) => `${folder}/${file}`),
    tokens: tokens as number[],
    cases: cases as SparseCase[],
    scoredEvery: scored_every as number,
  };
}

export async function scoreLast(server: RealServer, prompt: number[], count: number, policies: object) {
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
  expect(error, JSON.stringify(policies)).toBeUndefined();
  return { logprobs: choices[0].logprobs.token_logprobs.slice(first) as number[], kv: usage.kv as KvUsage };
}

/** Sends every case at once, so that they crowd each other's chunks. */
export async function expectAsPyTorch(server: RealServer, fixture: ReturnType<typeof sparseFixture>): Promise<void> {
  const { tokens, cases, scoredEvery } = fixture;
  const { layers, queryHeads } = server.model.config;
  const denseReads = (length: number) =>
    layers.reduce((sum, { attention }) => sum + queryHeads * readsInWindow(length, attention.window ?? length), 0);
  await Promise.all(
    cases.map(async (reference) => {
      const label = JSON.stringify(reference.policies);
      const prompt = tokens.slice(reference.start).slice(0, reference.length);
      const span = (reference.logprobs.length - 1) * scoredEvery + 1;
      const { logprobs, kv } = await scoreLast(server, prompt, span, reference.policies);
      const promptEnd = Math.min(prompt.length - 1, prompt.length - Number(/holdout=(\d+)/.exec(label)?.[1] ?? 0));
      const reads = [
        kv.prefill_read_fraction * denseReads(promptEnd),
        kv.decode_read_fraction * (denseReads(prompt.length - 1) - denseReads(promptEnd)),
      ];
      expect.soft(reads.map(Math.round), label).toEqual([reference.prefill_reads, reference.decode_reads]);
      const scored = logprobs.filter((_, place) => place % scoredEvery === 0);
      expectClose(scored, reference.logprobs, TOLERANCE, label);
    }),
  );
  await server.expectIdle();
}
