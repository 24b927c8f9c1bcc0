import fc from "fast-check";
import { describe, expect, test } from "vitest";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { UserError } from "../../../common/errors.ts";
import { planShards } from "../../../common/model/shard-plan.ts";
import { findArtifacts } from "../../../common/policies/artifacts/files.ts";
import { choosePolicies } from "../../../common/policies/choose.ts";
import { retentionMethods } from "../../../common/policies/retention/registry.ts";
import type { Setting } from "../../../common/policies/setting.ts";
import { fixturePath } from "../../support/real-server.ts";
import { retentionFixture } from "../../support/retention.ts";
import { inference, serveScript } from "../../support/scripted-apis.ts";

async function settingOf(modelPath: string, artifacts: string[] = []): Promise<Setting> {
  const checkpoint = await openCheckpoint(modelPath);
  const { config } = checkpoint;
  return {
    config,
    shards: planShards(config, 1),
    pageEntries: 16,
    artifacts: await findArtifacts(checkpoint, artifacts),
    textOf: String,
  };
}

const { modelPath, policyArtifact } = retentionFixture("tiny-llama");
const setting = await settingOf(modelPath, policyArtifact);
const choose = (retention: string, changes: Partial<Setting> = {}) =>
  choosePolicies({ retention }, { ...setting, ...changes }).retention;

test.for([
  [
    "snap",
    'no retention policy "snap"; choose from dense, hbw-kv, chelsea, locret, crystalcache, vl-cache, parallelcomp, moa, lte, streaming, snapkv, h2o',
  ],
  ["constructor", "no retention policy"],
  ["snapkv:ratio=0.5", 'snapkv has no parameter "ratio"; choose from budget, window, pooling, kernel, holdout'],
  ["snapkv:__proto__=1", "has no parameter"],
  ["locret:artifact=/etc/passwd", 'has no parameter "artifact"'],
  ["dense:budget=0.5", "it takes none"],
  ["snapkv:budget", "key=value"],
  ["snapkv:budget=0.5,budget=0.2", "given twice"],
  ["snapkv:budget=0", "budget must be a fraction of the context"],
  ["snapkv:budget=25%", 'not "25%"'],
  ["snapkv:budget=100.5", "whole number of entries"],
  ["snapkv:budget=0x40", "budget must be"],
  ["snapkv:budget=1", "counts entries per head, and these settings need at least 33"],
  ["hbw-kv:budget=90,block=32", "at least 96"],
  ["chelsea:budget=80", "at least 81"],
  ["snapkv:kernel=4", "kernel must be an odd number"],
  ["snapkv:pooling=median", "pooling must be one of max, mean"],
  ["streaming:interval=0", "interval must be a whole number from 1"],
  ["moa:budget=0.01", "no plan as sparse as budget=0.01"],
  ["lte:window=12", "window must be a whole number from 13"],
  ["lte:budget=100,window=97", "at least 101"],
  ["lte:threshold=1.5", "threshold must be a number from 0 to 1"],
  ["parallelcomp:chunk=16,question=4000", "at most 4 times its chunk"],
  [`snapkv:${"x".repeat(2000)}`, "1024 characters"],
])("%s is refused with the reason", ([spec, reason]) => {
  expect(() => choose(spec)).toThrow(reason);
});

test("what cannot work on a server is refused, with the remedy", async () => {
  for (const spec of ["locret", "lte", "moa", "chelsea:outliers=0.1"]) {
    expect(() => choose(spec, { artifacts: {} })).toThrow(`headshard calibrate ${spec.split(":")[0]} MODEL`);
  }
  expect(choose("chelsea", { artifacts: {} })?.name).toBe("chelsea");
  expect(() => choose("moa", { pageEntries: 32 })).toThrow("--block-size must divide");
  expect(() => choose("h2o", { shards: planShards(setting.config, 6, 2) })).toThrow("--decode-context-parallel-size");
  const [virtual, windowed] = await Promise.all(
    ["variants/mea", "families/mistral"].map((name) => settingOf(fixturePath(name))),
  );
  for (const spec of ["chelsea", "lte"]) expect(() => choose(spec, virtual)).toThrow("virtual heads");
  expect(() => choose("snapkv", windowed)).toThrow("every layer of this model has a sliding window");
  expect(() => choosePolicies({ decode: "snapkv" }, setting)).toThrow('no decode policy "snapkv"');
});

test.for([
  ["nsa:block=24,compress=8,stride=8", "its block of 24 must be a multiple of --block-size (16)"],
  ["nsa:stride=12", "stride of 12 must divide its compress of 32 and its block of 64"],
  ["nsa:compress=128", "compress of 128 must be at most its block of 64"],
  // The first block, five that cover the window, and one to choose.
  ["nsa:budget=400", "at least 448"],
])("%s is refused with the reason", ([decode, reason]) => {
  expect(() => choosePolicies({ decode }, setting)).toThrow(reason);
});

test("spaces and a trailing comma are harmless", () => {
  expect(choosePolicies({ retention: " snapkv : budget = .5 , holdout = 3 ," }, setting)).toMatchObject({
    retention: { name: "snapkv" },
    holdout: 3,
  });
  expect(choose("dense")).toBeUndefined();
});

test("any parameters are either refused or give stops that advance and watch only their own rows", () => {
  const anyValue = fc.constantFrom(..."0 1 2 3 16 17 40 200 1e9 0.001 0.1 0.5 0.9 -1 max original paper x".split(" "));
  const anySpec = fc
    .constantFrom(...Object.entries(retentionMethods))
    .chain(([name, { parameters }]) =>
      fc
        .dictionary(fc.constantFrom(...Object.keys(parameters)), anyValue, { maxKeys: 3 })
        .map((values) => `${name}:${Object.entries(values).map((pair) => pair.join("="))}`),
    );
  let planned = 0;
  const property = fc.property(anySpec, fc.integer({ min: 1, max: 700 }), (spec, length) => {
    try {
      const schedule = choose(spec)?.plan({ prompt: Array(length).fill(1), reply: 50, maxLength: 1024 });
      const end = (schedule?.order?.length ?? length) + 50;
      for (
        let previous = 0, stop = schedule?.stopAfter(0);
        stop && previous < end;
        stop = schedule?.stopAfter(previous)
      ) {
        expect(Number.isInteger(stop.position) && Number.isInteger(stop.kept ?? 0)).toBe(true);
        expect(stop.position - previous).toBeGreaterThanOrEqual(Math.max(stop.watched ?? 0, (stop.scored ?? 0) + 1));
        previous = stop.position;
      }
      if (schedule) planned++;
    } catch (error) {
      if (!(error instanceof UserError)) throw error;
    }
  });
  fc.assert(property, { seed: 5, numRuns: 600 });
  expect(planned).toBeGreaterThan(150);
});

describe("over the APIs", () => {
  const prompt = Array(40).fill(65);
  const script = { tokens: [66, 67] };

  test("a request's policy overrides the server's, and dense turns that off", async () => {
    const { post, grpc, engine, model } = await serveScript(script);
    model.policies.defaults.retention = "streaming";
    for (const policies of [undefined, { retention: null }, { retention: "h2o" }, { retention: "dense" }]) {
      expect((await post("/v1/completions", { prompt, max_tokens: 2, policies })).status).toBe(200);
    }
    for (const policies of [{}, { retention: "h2o" }]) {
      await grpc.call(inference.Generate, { tokens: { ids: prompt }, maxTokens: 2, policies });
    }
    const names = engine.requests.map(({ retention }) => retention?.name);
    expect(names).toEqual(["streaming", "streaming", "h2o", undefined, "streaming", "h2o"]);
  });

  test.for([
    [{ policies: "snapkv" }, "policies must be an object"],
    [{ policies: { retension: "snapkv" } }, "any of prefill, decode, retention"],
    [{ policies: { retention: { name: "snapkv" } } }, "as text"],
    [{ policies: { retention: "snap" } }, "choose from dense"],
    [{ policies: { retention: "h2o:holdout=40" } }, "leaves nothing of a prompt of 40 tokens"],
    [{ policies: { retention: "h2o" }, prompt: Array(65).fill(65) }, "maximum context length is 64"],
    [{ policies: { retention: "parallelcomp:chunk=16,question=4" }, prompt: Array(1025).fill(65) }, "at most 16 times"],
    [
      { policies: { retention: "parallelcomp:chunk=100,question=4" }, prompt: Array(200).fill(65) },
      "takes 104 positions",
    ],
    [
      { policies: { retention: "parallelcomp:chunk=16,question=4" }, echo: true, logprobs: 0 },
      "set logprob_start_len to 40",
    ],
    [{ logprob_start_len: -1 }, "logprob_start_len must be"],
  ] as const)("bad request %# says why", async ([fields, reason]) => {
    const { post, engine } = await serveScript(script);
    const response = await post("/v1/completions", { prompt, max_tokens: 2, ...fields });
    expect(response.status).toBe(400);
    expect((await response.json()).error.message).toContain(reason);
    expect(engine.requests).toEqual([]);
  });

  test("tokens before logprob_start_len have no log-probability", async () => {
    const { post } = await serveScript(script);
    const fields = { prompt: [65, 66, 67, 68], max_tokens: 0, echo: true, logprobs: 0, logprob_start_len: 3 };
    const { choices } = await (await post("/v1/completions", fields)).json();
    expect(choices[0].logprobs.token_logprobs).toEqual([null, null, null, -20]);
  });
});
