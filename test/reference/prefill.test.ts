import { expect, test } from "vitest";
import type { ServerOptions } from "../../coordinator/server.ts";
import { expectClose } from "../support/closeness.ts";
import { type RealServer, serveModel } from "../support/real-server.ts";
import { promptOf, retentionFixture } from "../support/retention.ts";
import { expectAsPyTorch, scoreLast, sparseFixture } from "../support/sparse.ts";

const TOKEN_BYTES = 1536;
const ROUNDING = 1e-4;

/** The cases' blocks run from 2 to 48 tokens. In the fourth, the device holds less than one request. */
const SERVERS: [model: string, options: Partial<ServerOptions>][] = [
  ["tiny-llama", { tensorParallelSize: 1, maxNumBatchedTokens: 2048, blockSize: 32 }],
  ["tiny-llama", { tensorParallelSize: 2, maxNumBatchedTokens: 100, blockSize: 4 }],
  ["tiny-llama", { tensorParallelSize: 4, maxNumBatchedTokens: 67, blockSize: 8 }],
  ["tiny-llama", { blockSize: 8, kvCacheMemoryBytes: 160 * TOKEN_BYTES, kvOffloadingSize: 0.01 }],
  ["mla", { tensorParallelSize: 2, maxNumBatchedTokens: 50 }],
  ["gla", { tensorParallelSize: 1, maxNumBatchedTokens: 48 }],
  ["gla", { tensorParallelSize: 3, blockSize: 8 }],
  ["gla-private", { tensorParallelSize: 2, maxNumBatchedTokens: 90 }],
  ["gta", { tensorParallelSize: 1 }],
  ["mea", { tensorParallelSize: 1, maxNumBatchedTokens: 37 }],
  ["mea", { tensorParallelSize: 3 }],
  ["gemma3", { tensorParallelSize: 2, maxNumBatchedTokens: 60, blockSize: 8 }],
];

test.for(SERVERS)("%s with %o reads what PyTorch reads, and scores alike", async ([name, options]) => {
  const fixture = sparseFixture("prefill", name);
  const { modelPath, policyArtifact, tokens } = fixture;
  const server = await serveModel(modelPath, { ...options, policyArtifact, threads: 1 });
  // Its dense prefix is in the cache, and must not be used.
  await server.complete({ prompt: tokens.slice(0, 150), max_tokens: 1 });
  // ReSA's blocks are pages, which the reference takes to hold 8 entries.
  const cases = fixture.cases.filter(({ policies }) => options.blockSize === 8 || !policies.decode?.startsWith("resa"));
  await expectAsPyTorch(server, { ...fixture, cases });
});

const { modelPath, policyArtifact } = sparseFixture("prefill", "tiny-llama");
const PROMPT = promptOf(200);

const BFLA = "bfla:dense-below=0,block=16,group=4";
const SALE = "sale:dense-below=0,block=8,key-block=4";
const DELTA = "delta:dense-below=0,block=16";
/** These decide from earlier tokens alone. */
const BY_TOKEN = [
  "trianglemix:start=0,window=20,last=9",
  "hasa:segment=24,tail=9",
  `${DELTA},mode=kv,cosine=0.1,pack=4,exact=8`,
];
const BY_BLOCK = [
  `${BFLA},local=16,mass=0.5`,
  `${SALE},local=24,tau=0.9`,
  `${DELTA},cosine=0.15,tau=0.5`,
  `${DELTA},mode=xattention,cosine=0.15,tau=0.6`,
];
const METHODS = [...BY_TOKEN, ...BY_BLOCK];

const score = (server: RealServer, policies: object, prompt = PROMPT) =>
  scoreLast(server, prompt, prompt.length - 1, policies);

const distance = (a: number[], b: number[]) =>
  a.reduce((sum, value, place) => sum + Math.abs(value - b[place]), 0) / a.length;

async function expectAlike(
  server: RealServer,
  policies: object,
  others: object,
  count = PROMPT.length - 1,
): Promise<void> {
  const [actual, expected] = await Promise.all([policies, others].map((one) => scoreLast(server, PROMPT, count, one)));
  expectClose(actual.logprobs, expected.logprobs, ROUNDING, JSON.stringify(policies));
  expect(actual.kv, JSON.stringify(policies)).toEqual(expected.kv);
}

test("each is dense when it has nothing to skip", async () => {
  const server = await serveModel(modelPath, { policyArtifact, threads: 1 });
  const everything = [
    ...["trianglemix", "hasa", "bfla", "sale", "delta"],
    "trianglemix:start=2,window=1,last=0",
    "trianglemix:start=0,sink=8,window=150,last=42",
    "hasa:segment=200,tail=0,sink=0",
    "hasa:segment=16,tail=200,sink=0",
    ...["mass=1", "random=1", "stride=1", "last=200"].map((rule) => `${BFLA},local=16,${rule}`),
    `${BFLA},mass=0.5,local=192`,
    `${SALE},local=8,tau=0`,
    `${SALE},local=196,tau=1`,
    `${DELTA},mode=kv,cosine=1.01,pack=4,exact=0`,
    `${DELTA},cosine=0.1,tau=1`,
    `${DELTA},cosine=0.1,tau=1,counts=on`,
    `${DELTA},mode=xattention,cosine=0.1,tau=1,raw=1`,
    `${DELTA},mode=xattention,cosine=1.01,tau=1,raw=0`,
    ...BY_BLOCK.map((spec) => spec.replace("dense-below=0", "dense-below=201")),
  ];
  const dense = await score(server, {});
  for (const prefill of everything) {
    const { logprobs, kv } = await score(server, { prefill });
    expectClose(logprobs, dense.logprobs, ROUNDING, prefill);
    expect(kv, prefill).toEqual(dense.kv);
  }

  // One more token is outside the triangle: a single pair for each of 12 heads.
  const { kv } = await score(server, { prefill: "trianglemix:start=0,sink=8,window=150,last=41" });
  expect((1 - kv.prefill_read_fraction) * ((199 * 200) / 2)).toBeCloseTo(1, 6);
});

test("with no artifact each has its stated default", async () => {
  const server = await serveModel(modelPath, { threads: 1 });
  for (const [prefill, stated] of [
    ["trianglemix:window=20", "start=1,sink=8,last=128"],
    [`${SALE},local=40`, "tau=0.004,bits=8"],
    [DELTA, "mode=dpxa,cosine=0.75,tau=0.9,counts=off"],
    [`${DELTA},mode=xattention`, "cosine=0.83,tau=0.9,cell=8,raw=0.1"],
  ]) {
    await expectAlike(server, { prefill }, { prefill: `${prefill},${stated}` });
  }
});

test("no score depends on later tokens, beyond the block for which a choice is made", async () => {
  const server = await serveModel(modelPath, { threads: 1 });
  for (const prefill of METHODS) {
    const shared = BY_TOKEN.includes(prefill) ? 139 : 128;
    const prompts = [PROMPT, [...PROMPT.slice(0, shared), ...promptOf(PROMPT.length - shared, 1)]];
    const [first, second] = await Promise.all(prompts.map((prompt) => score(server, { prefill }, prompt)));
    expectClose(second.logprobs.slice(0, shared - 1), first.logprobs.slice(0, shared - 1), ROUNDING, prefill);
    expect(first.kv.prefill_read_fraction, prefill).toBeLessThan(0.8);
  }
});

test("a preempted request gives the same reply", async () => {
  const pool = { kvCacheMemoryBytes: 304 * TOKEN_BYTES, maxNumBatchedTokens: 70 };
  const server = await serveModel(modelPath, { ...pool, threads: 1 });
  const preemptions = () => server.status().preemptions;
  for (const prefill of METHODS) {
    const request = { prompt: PROMPT.slice(0, 123), max_tokens: 40, logprobs: 0, policies: { prefill } };
    const alone = await server.complete(request);
    const before = preemptions();
    // Two prompts fit, and their replies do not.
    for (const { tokens, logprobs } of await Promise.all([request, request].map(server.complete))) {
      expect(tokens, prefill).toEqual(alone.tokens);
      expectClose(logprobs, alone.logprobs, ROUNDING, prefill);
    }
    expect(preemptions(), prefill).toBeGreaterThan(before);
  }
  await server.expectIdle();
});

test("an int8 cache changes less than the method does", async () => {
  const [wide, narrow] = await Promise.all(
    [false, true].map((int8Kv) => serveModel(modelPath, { int8Kv, maxNumBatchedTokens: 90, threads: 1 })),
  );
  const dense = await score(wide, {});
  for (const prefill of METHODS) {
    const [expected, actual] = await Promise.all([score(wide, { prefill }), score(narrow, { prefill })]);
    expect(distance(actual.logprobs, expected.logprobs), prefill).toBeGreaterThan(0);
    expect(distance(actual.logprobs, expected.logprobs), prefill).toBeLessThan(
      distance(dense.logprobs, expected.logprobs) / 2,
    );
    expect(actual.kv.prefill_read_fraction, prefill).toBeCloseTo(expected.kv.prefill_read_fraction, 1);
  }
  await narrow.expectIdle();
});

test("each acts until a retention policy evicts, in chunks of any size", async () => {
  const shared = { policyArtifact: retentionFixture("tiny-llama").policyArtifact, threads: 1 };
  const [whole, chunked] = await Promise.all([
    serveModel(modelPath, shared),
    serveModel(modelPath, { ...shared, maxNumBatchedTokens: 29, blockSize: 8 }),
  ]);
  for (const prefill of METHODS) {
    const alone = await score(whole, { prefill });
    // Both stop inside a block, and only the first evicts there.
    for (const spec of ["locret:budget=60,chunk=101,tail=10", "crystalcache:budget=0.5,block=101,recent=24"]) {
      const retention = `${spec},holdout=3`;
      const label = `${prefill} with ${retention}`;
      const [expected, actual] = await Promise.all([whole, chunked].map((one) => score(one, { prefill, retention })));
      expectClose(expected.logprobs.slice(0, 96), alone.logprobs.slice(0, 96), ROUNDING, label);
      expectClose(actual.logprobs, expected.logprobs, ROUNDING, label);
      expect(actual.kv.prefill_read_fraction, label).toBe(expected.kv.prefill_read_fraction);
      expect(actual.kv.held_bytes, label).toBeLessThan(0.7 * actual.kv.dense_bytes);
    }
  }
  // These never hold the whole prompt.
  for (const retention of ["moa:budget=0.3,holdout=9", "parallelcomp:chunk=50,question=24,holdout=9"]) {
    for (const prefill of [BY_TOKEN[0], BY_BLOCK[1]])
      await expectAlike(whole, { prefill, retention }, { retention }, 8);
  }
  await Promise.all([whole.expectIdle(), chunked.expectIdle()]);
});

async function expectRefused(server: RealServer, prefill: string, cause: string): Promise<void> {
  const response = await server.post("/v1/completions", { prompt: [5, 6, 7], policies: { prefill } });
  const { error } = await response.json();
  expect.soft([response.status, error?.message], prefill).toEqual([400, expect.stringContaining(cause)]);
}

test("a bad parameter is refused by name", async () => {
  const server = await serveModel(modelPath, { policyArtifact, threads: 1 });
  const refused = {
    trianglemix: ["window=0", "start=-1", "last=1.5", "shallow=trianglemix", "shallow=top-k", "budget=8"],
    hasa: ["segment=0", "tail=-1", "sink=x", "mode=pooled"],
    bfla: ["block=0", "group=48", "mass=-0.1", "stride=34", "stride=131", "random=1.5", "salt=0.5"],
    sale: ["key-block=24", "local=100", "local=32", "bits=1", "bits=9", "tau=-1", "error=x"],
    delta: ["mode=euclid", "cosine=near", "coverage=-1", "counts=yes", "dense-below=-1"],
  };
  for (const [name, pairs] of Object.entries(refused)) {
    for (const pair of pairs) await expectRefused(server, `${name}:${pair}`, pair.split("=")[0]);
  }
  for (const [prefill, cause] of [
    ["delta:mode=kv,segment=100", "segment"],
    ["delta:mode=kv,pack=0", "pack"],
    ["delta:mode=xattention,cell=7", "cell"],
    ["delta:mode=xattention,raw=2", "raw"],
    ["trianglemix:shallow=bfla,shallow.group=48", "group"],
    ["trianglemix:shallow=hasa,shallow.bits=4", "bits"],
    ["trianglemix:shallow.block=16", "needs a method in shallow"],
  ]) {
    await expectRefused(server, prefill, cause);
  }
  await server.expectIdle();
});

test("virtual heads refuse the methods that need each head's own keys", async () => {
  const server = await serveModel(sparseFixture("prefill", "mea").modelPath, { threads: 1 });
  for (const prefill of ["sale", "delta", "trianglemix:shallow=sale"]) await expectRefused(server, prefill, "virtual");
});
