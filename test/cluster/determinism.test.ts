import { expect, test } from "vitest";
import type { ServerOptions } from "../../coordinator/server.ts";
import { expectClose } from "../support/closeness.ts";
import { addon } from "../support/kernels/devices.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { startRedis } from "../support/redis.ts";
import { expectScores, perplexityRatio, readReference } from "../support/reference.ts";
import { skipFor, withoutGloo } from "../support/requirements.ts";
import { promptOf, retentionFixture } from "../support/retention.ts";
import { expectHealth, startCoordinator, startWorker } from "../support/several-hosts.ts";
import { sparseFixture } from "../support/sparse.ts";

const TINY = fixturePath("tiny-llama");
const DETERMINISTIC = { deterministic: true, exact: false, threads: 1 };
const ALONE = { ...DETERMINISTIC, threads: 2, maxNumSeqs: 1, enablePrefixCaching: false };
const CROWDED = {
  ...DETERMINISTIC,
  maxNumBatchedTokens: 61,
  speculativeConfig: { numSpeculativeTokens: 4, promptLookupMin: 1, promptLookupMax: 2 },
};

const requestsOf = (tokens: number[]) =>
  [140, 9, 101, 60].map((length, seed) => ({
    ...{ prompt: tokens.slice(0, length), echo: seed === 0, max_tokens: 12 },
    ...{ logprobs: 0, temperature: 1, seed },
  }));

async function answers(server: RealServer, requests: object[]) {
  const replies = await Promise.all(requests.map(server.complete));
  return replies.map(({ tokens, logprobs }) => ({ tokens, logprobs }));
}

// Three ranks split heads and inner layers unevenly, and copy cache heads where there are fewer.
test.each<[string, string, number[], Partial<ServerOptions>]>([
  ["tiny-llama-biased", "tiny-llama-biased/reference.json", [2, 4], { exact: true }],
  ["families/k-quants.gguf", "families/k-quants.reference.json", [2], {}],
  ["families/gemma3", "families/gemma3/reference.json", [2], { int8Kv: true }],
  ["families/deepseek-v3.gguf", "families/deepseek-v3.reference.json", [3], {}],
  ["variants/mea", "variants/mea/reference.json", [3], {}],
])("%s gives the same bits alone on one rank and in a crowd on more", async (model, name, rankCounts, options) => {
  const reference = readReference(name);
  const requests = requestsOf(reference.tokens);
  const expected = await answers(await serveModel(fixturePath(model), { ...ALONE, ...options }), requests);
  const [scores, wanted] = [expected[0].logprobs.slice(1, 140), reference.logprobs.slice(0, 139)];
  expectClose([perplexityRatio(scores, wanted)], [1], 0.05, "perplexity ratio");
  for (const tensorParallelSize of rankCounts) {
    const server = await serveModel(fixturePath(model), { ...CROWDED, ...options, tensorParallelSize, blockSize: 5 });
    expect(await answers(server, requests)).toEqual(expected);
    if (options.exact) await expectScores(server, reference);
  }
});

test("every policy gives the same bits, or is refused where ranks would add up its scores", async () => {
  const [retention, ...reading] = [
    retentionFixture("tiny-llama"),
    ...(["sparse", "prefill"] as const).map((kind) => sparseFixture(kind, "tiny-llama")),
  ];
  const specs = [
    ...retention.cases.map(({ policy }) => ({ retention: policy })),
    ...reading.flatMap(({ cases }) => cases.map(({ policies }) => policies)),
  ];
  const methodsOf = (spec: object) => JSON.stringify(spec).replace(/(?<!"):[^"]*/g, "");
  const firsts = specs.filter((spec, place) => specs.findIndex((one) => methodsOf(one) === methodsOf(spec)) === place);
  const requests = firsts
    .filter((policies) => !methodsOf(policies).includes("crystalcache"))
    .map((policies) => ({ prompt: promptOf(200), max_tokens: 6, logprobs: 0, policies }));
  const policyArtifact = [retention, ...reading].flatMap((fixture) => fixture.policyArtifact);
  const paged = { policyArtifact, blockSize: 4 };
  const expected = await answers(await serveModel(TINY, { ...ALONE, ...paged }), requests);
  const server = await serveModel(TINY, { ...CROWDED, ...paged, tensorParallelSize: 2 });
  for (const [place, answer] of (await answers(server, requests)).entries())
    expect.soft(answer, JSON.stringify(requests[place].policies)).toEqual(expected[place]);
  await expect(server.complete({ prompt: promptOf(50), policies: { retention: "crystalcache" } })).rejects.toThrow(
    /^400 .*crystalcache would add up scores over ranks, so with --deterministic .* at most 1 /,
  );
  const copiesHeads = { ...CROWDED, tensorParallelSize: 4, retentionPolicy: "h2o" };
  await expect(serveModel(TINY, copiesHeads)).rejects.toThrow(/h2o would add up scores .* at most 3 /);
});

test("KV in Redis is shared with deterministic servers only", async () => {
  const { url: kvRedisUrl } = await startRedis();
  const request = { prompt: promptOf(100), max_tokens: 4, logprobs: 0 };
  const answer = async (options: Partial<ServerOptions>) => {
    const server = await serveModel(TINY, { ...DETERMINISTIC, kvRedisUrl, ...options });
    return server.complete(request).finally(() => server.close());
  };
  await answer({ deterministic: false });
  const cold = await answer({});
  expect(cold.cachedTokens).toBe(0);
  expect(await answer({ tensorParallelSize: 2 })).toEqual({ ...cold, cachedTokens: 96 });
});

test("uneven workers give the same bits through Gloo, and one of another CPU form is refused", async (context) => {
  skipFor(context, withoutGloo());
  const { http, workers } = await startCoordinator([TINY, "-tp=3", "--deterministic", "--dtype=auto"]);
  const join = [TINY, "--coordinator", workers];
  startWorker([...join, "--local-ranks=2"]);
  await expectHealth(http, /2 of 3 ranks/);
  if (addon.cpuForms.length > 1) {
    const { code, lastLine } = await startWorker(join, [], { HEADSHARD_CPU_FORM: "portable" }).ended;
    expect([code, lastLine]).toEqual([1, expect.stringContaining("refused this worker: its CPU form is portable")]);
  }
  startWorker(join);
  const request = { prompt: promptOf(50), max_tokens: 8, logprobs: 0, temperature: 0, ignore_eos: true };
  const alone = await (await serveModel(TINY, ALONE)).complete(request);
  await expectHealth(http, /^200/);
  const response = await fetch(`${http}/v1/completions`, { method: "POST", body: JSON.stringify(request) });
  expect((await response.json()).choices[0].logprobs.token_logprobs).toEqual(alone.logprobs);
});

test("CUDA and a token split are refused by name", async () => {
  await expect(serveModel(TINY, { ...DETERMINISTIC, devices: ["cuda"] })).rejects.toThrow(
    "--deterministic cannot be used with --device cuda",
  );
  const split = { ...DETERMINISTIC, tensorParallelSize: 6, decodeContextParallelSize: 2 };
  await expect(serveModel(TINY, split)).rejects.toThrow(
    "--deterministic cannot be used with --decode-context-parallel-size",
  );
});
