// What the coordinator makes of prefill policies on long prompts, for a model of 32 query heads and 8 cache heads.
import { expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { planShards } from "../../../common/model/shard-plan.ts";
import { InvalidRequestError } from "../../../coordinator/generation/errors.ts";
import { planPolicies, resolvePolicies } from "../../../coordinator/generation/policies.ts";
import { fixturePath } from "../../support/real-server.ts";

const LONG = 2 ** 17;
const config = { ...(await openCheckpoint(fixturePath("tiny-llama"))).config, queryHeads: 32, cacheHeads: 8 };

function plan(prefill: string, length: number, ranks = 1) {
  const shards = planShards(config, ranks);
  const setting = { config, shards, pageEntries: 16, longestChunk: 8192, artifacts: {}, textOf: String };
  const policies = resolvePolicies({ defaults: {}, setting }, { prefill });
  return planPolicies(policies, Array(length).fill(1), { maxTokens: 1 }, length + 1).prefill?.reading;
}

test.for<[string, string, number]>([
  ["bfla:group=1", "group (1)", 512],
  ["sale:key-block=2", "key-block (2)", 1024],
  ["delta:block=4", "block (4)", 2048],
  ["delta:mode=kv,block=4", "block (4)", 2048],
  ["delta:mode=xattention,cell=1", "cell (1)", 512],
])("%s is for short prompts only", ([spec, size, most]) => {
  const prefill = `${spec},dense-below=0`;
  expect(plan(prefill, most)).toBeDefined();
  expect(() => plan(prefill, most + 1)).toThrow(`${size} allows prompts of at most ${most} tokens`);
});

test("a block whose scores pass the limit is refused, in the shallow layers too", () => {
  // 32 heads, 128 groups of rows and 2^14 of entries.
  expect(plan("bfla:block=1024,group=8", LONG)?.longestChunk).toBe(1024);
  expect(() => plan("bfla:block=1024,group=8", LONG + 1)).toThrow("the limit is 67108864: raise its group");
  expect(() => plan("trianglemix:shallow=bfla,shallow.block=2048,shallow.group=8", LONG)).toThrow(InvalidRequestError);
});

test("the defaults serve any long prompt, in chunks whose lists fit the limit", () => {
  for (const prefill of ["sale", "delta", "delta:mode=kv", "delta:mode=xattention", "trianglemix:shallow=sale"]) {
    // A block of 64 rows lists at most 2^17 keys and as many values for each of 32 heads, or 8.
    expect([1, 4].map((ranks) => plan(prefill, LONG, ranks)?.longestChunk)).toEqual([512, 2048]);
    expect(plan(prefill, 2 ** 20)?.longestChunk).toBe(64);
  }
});

test("a prompt that its pattern covers is planned as a dense one, and so keeps the prefix cache", () => {
  for (const [prefill, longestDense] of [
    ["hasa:segment=100,tail=0,sink=200", 399],
    ["sale", 3071],
    ["sale:last=4000", 4063],
    ["trianglemix:start=0,window=2000,shallow=bfla", 2136],
  ] as const) {
    expect([longestDense, longestDense + 1].map((length) => plan(prefill, length) !== undefined)).toEqual([
      false,
      true,
    ]);
  }
});
