// Every policy on emulated GPUs with a host tier, against the CPU, which test/reference holds to PyTorch.
import { expect, test } from "vitest";
import { expectClose } from "../support/closeness.ts";
import { fixturePath, type RealServer, serveModel } from "../support/real-server.ts";
import { promptOf, retentionFixture } from "../support/retention.ts";

const [LENGTH, HOLDOUT] = [70, 6];

const RETENTION = [
  "streaming:interval=4",
  "snapkv:window=4,kernel=3",
  "h2o:interval=4",
  "hbw-kv:window=4,block=4",
  "chelsea:sinks=1,recent=3,chunk=8,interval=4,budget=0.5",
  "locret:chunk=32,tail=4,budget=20",
  "crystalcache:block=32,trunk=6,recent=6",
  "vl-cache:question=6,budget=0.6",
  "moa:budget=0.25",
  "lte:budget=28,chunk=32,interval=68",
  "parallelcomp:chunk=30,chunks=1,prefix=2,question=5,window=3,budget=24",
];
const DECODE = [
  "attention-predictor:budget=32,sinks=8,local=8,history=4,period=3,sketch=float32",
  "resa:budget=0.3,min-blocks=4,rectify=3",
  "double-p:dense-below=20,recent=4,cluster=4,iterations=2",
  "nsa:budget=40,block=8,compress=4,stride=2,window=8",
  "top-k:budget=8",
  "top-theta:budget=0.5",
];
const PREFILL = [
  "trianglemix:start=1,sink=2,window=9,last=5,shallow=hasa,shallow.segment=12,shallow.tail=5",
  "bfla:dense-below=0,block=8,group=4,local=8,mass=0.5",
  "sale:dense-below=0,block=8,key-block=4,local=16,tau=0.9",
  "delta:dense-below=0,block=8,cosine=0.15,tau=0.6",
  "delta:dense-below=0,block=8,cosine=0.15,mode=kv,pack=4,exact=4",
  "delta:dense-below=0,block=8,cosine=0.15,mode=xattention,cell=4,tau=0.6",
];

test("every policy scores as on the CPU", async () => {
  const { modelPath, policyArtifact } = retentionFixture("tiny-llama");
  policyArtifact.push(
    ...["attention-predictor", "top-theta"].map((method) => fixturePath(`sparse/tiny-llama/${method}.json`)),
  );
  const shared = { policyArtifact, blockSize: 8, maxNumSeqs: 4, threads: 1, enablePrefixCaching: false };
  const [cpu, cuda] = await Promise.all([
    serveModel(modelPath, shared),
    serveModel(modelPath, {
      ...shared,
      devices: ["cuda"],
      tensorParallelSize: 2,
      kvCacheMemoryBytes: 56 * 1024,
      kvOffloadingSize: 0.001,
    }),
  ]);
  const first = LENGTH - HOLDOUT + 1;
  const score = async (server: RealServer, policies: object) =>
    (
      await server.complete({
        prompt: promptOf(LENGTH),
        max_tokens: 0,
        echo: true,
        logprobs: 0,
        logprob_start_len: first,
        policies,
      })
    ).logprobs.slice(first);
  const all = [
    ...RETENTION.map((spec) => ({ retention: `${spec},holdout=${HOLDOUT}` })),
    ...DECODE.map((spec) => ({ decode: `${spec},holdout=${HOLDOUT}` })),
    ...PREFILL.map((prefill) => ({ prefill })),
  ];
  for (const policies of all) {
    const [expected, actual] = await Promise.all([score(cpu, policies), score(cuda, policies)]);
    expectClose(actual, expected, 2e-3, JSON.stringify(policies));
  }
  expect(cuda.status().ranks.map(({ device, tierCounts }) => [device, Number(tierCounts?.hostHits) > 0])).toEqual(
    Array(2).fill(["cuda", true]),
  );
});
