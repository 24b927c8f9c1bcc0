import fc from "fast-check";
import { expect, test } from "vitest";
import { choosePolicies as namedPolicies } from "../../../cli/eval/policies.ts";
import { openCheckpoint } from "../../../common/checkpoint/open.ts";
import { planShards } from "../../../common/model/shard-plan.ts";
import { findArtifacts } from "../../../common/policies/artifacts/files.ts";
import { choosePolicies } from "../../../common/policies/choose.ts";
import type { TokenRequest, TokenUpdate } from "../../../coordinator/engine/engine.ts";
import { planPolicies } from "../../../coordinator/generation/policies.ts";
import { expectClose } from "../../support/closeness.ts";
import { localEngine } from "../../support/local-engine.ts";
import { startRedis } from "../../support/redis.ts";
import { retentionFixture } from "../../support/retention.ts";
import { tokenRequest } from "../../support/token-requests.ts";

const between = (min: number, max: number) => fc.noBias(fc.integer({ min, max }));

const SPECS = [
  "dense",
  "dense",
  "dense",
  "streaming:interval=5",
  "snapkv:window=4,kernel=3",
  "snapkv:window=4,budget=0.95,holdout=3",
  "h2o:interval=3",
  "hbw-kv:window=4,block=4",
  "chelsea:sinks=1,recent=3,chunk=8,interval=4,budget=0.5,outliers=0.2",
  "locret:chunk=16,tail=4,budget=20",
  "crystalcache:block=32,trunk=6,recent=6",
  "vl-cache:question=6,budget=0.6",
  "moa:budget=0.25",
  "lte:budget=30,chunk=16,interval=5",
  "parallelcomp:chunk=20,chunks=2,prefix=2,question=5,window=3,budget=24,outlier=0.1,zone=3",
  "decode=attention-predictor:budget=24,sinks=1,local=4,history=4,period=3,sketch=float32",
  "decode=resa:budget=0.3,min-blocks=3,rectify=5",
  "streaming:interval=7,budget=0.8+decode=resa:budget=0.3,min-blocks=3,rectify=3",
  "snapkv:window=4,budget=0.7+decode=double-p:dense-below=20,recent=4,cluster=4,interval=8",
  "lte:budget=60,window=30,interval=7+decode=nsa:budget=32,block=8,compress=4,stride=2,window=8",
  "moa:budget=0.25+prefill=top-k:budget=12+decode=top-k:budget=8",
];

const BLOCK_SIZES = [8, 4, 2];
const ROOMY = { maxNumSeqs: 1, maxNumBatchedTokens: 512, poolBlocks: 256, enablePrefixCaching: false };

const anyLimits = fc.record({
  maxNumSeqs: between(2, 8),
  maxNumBatchedTokens: between(8, 64),
  blockSize: fc.constantFrom(...BLOCK_SIZES),
  poolTokens: between(72, 260),
  evenDepth: fc.option(between(8, 64), { nil: undefined, freq: 2 }),
  enablePrefixCaching: between(0, 5).map(Boolean),
  speculativeConfig: fc.option(fc.constant({ numSpeculativeTokens: 4, promptLookupMin: 1, promptLookupMax: 2 }), {
    nil: undefined,
    freq: 2,
  }),
});

/** Prompts are cut from two texts, so that requests with different policies fork from the same pages. */
const anyArrival = fc.record({
  halfStepsBefore: fc.oneof(fc.constant(0), between(0, 16)),
  spec: fc.noBias(fc.constantFrom(...SPECS)),
  start: fc.constantFrom(0, 0, 100),
  length: fc.constantFrom(5, 40, 56, 70),
  maxTokens: fc.constantFrom(1, 24),
  priority: fc.constantFrom(0, 0, -1, 1),
  background: between(0, 3).map((lot) => lot === 0),
  /** Two in a row make suspects of the requests that run. */
  crashesBefore: between(0, 15).map((lot) => [1, 2][lot] ?? 0),
  /** Mostly names no request yet. */
  cancels: between(0, 15),
});

const tokensOf = (updates: TokenUpdate[]) => updates.flatMap(({ tokens }) => tokens);

// Six of the seven layers of gemma3 hold only a window, so it takes a smaller pool to be crowded.
test.for([
  ["tiny-llama", "the device", 1],
  ["gemma3", "the device", 0.3],
  ["tiny-llama", "the host", 1],
  ["gemma3", "Redis", 0.4],
] as const)(
  "on %s, up to %s, every request gets what it gets alone, and every page comes back",
  async ([name, farthest, poolShare]) => {
    const redis = farthest === "Redis" ? await startRedis() : undefined;
    const { modelPath, policyArtifact, tokens } = retentionFixture(name);
    const checkpoint = await openCheckpoint(modelPath);
    const { config } = checkpoint;
    const artifacts = await findArtifacts(checkpoint, policyArtifact);
    const setting = {
      config,
      shards: planShards(config, 1),
      artifacts,
      longestChunk: 8,
      textOf: (token: number) => (token % 7 ? "" : "."),
    };
    type Arrival = typeof anyArrival extends fc.Arbitrary<infer Value> ? Value : never;
    const requestFor = ({ spec, start, length, maxTokens }: Arrival, pageEntries: number): TokenRequest => {
      const prompt = tokens.slice(start, start + length);
      const policies = choosePolicies(namedPolicies([spec], undefined).at(-1)?.specs ?? {}, {
        ...setting,
        pageEntries,
      });
      const request = tokenRequest(prompt, maxTokens, {
        topLogprobs: 0,
        ...planPolicies(policies, prompt, { maxTokens }, 1024),
      });
      // Few tokens are allowed, so that drafts often come true.
      const logitBias = new Map(tokens.slice(0, 2).map((token) => [token, 50]));
      return { ...request, sampling: { ...request.sampling, logitBias } };
    };

    const answers = new Map<string, TokenUpdate[]>();
    // A decode policy chooses by the page, so its answer depends on their size.
    const solitary = await Promise.all(
      BLOCK_SIZES.map((blockSize) => localEngine(checkpoint, { ...ROOMY, blockSize })),
    );
    const answerAlone = async (arrival: Arrival, ownSize: number) => {
      const blockSize = arrival.spec.includes("decode=") ? ownSize : BLOCK_SIZES[0];
      const engine = solitary[BLOCK_SIZES.indexOf(blockSize)];
      const key = JSON.stringify([arrival.spec, arrival.start, arrival.length, arrival.maxTokens, blockSize]);
      if (!answers.has(key)) answers.set(key, engine.add(requestFor(arrival, blockSize)).updates);
      await engine.drain();
      return tokensOf(answers.get(key) ?? []);
    };

    const seen = { preemptions: 0, forks: 0, editsInPlace: 0, cancelsUnderWay: 0, acceptedDrafts: 0, crashes: 0 };
    const arrivals = fc.array(anyArrival, { minLength: 4, maxLength: 9, size: "max" });
    const property = fc.asyncProperty(anyLimits, arrivals, async ({ poolTokens, ...limits }, script) => {
      const blocks = Math.ceil((poolShare * poolTokens) / limits.blockSize);
      // The device holds a layer of the longest request, and little more.
      const deviceBlocks = Math.ceil(100 / limits.blockSize / config.layers.length);
      const tiers = {
        deviceBlocks,
        localBlocks: redis ? deviceBlocks + (blocks % 4) : blocks,
        layerBlocks: deviceBlocks * config.layers.length,
        swapsToRedis: poolTokens % 2 === 0,
      };
      const sizes =
        farthest === "the device"
          ? { poolBlocks: blocks }
          : { poolBlocks: redis ? tiers.localBlocks + blocks : blocks, tiers };
      const engine = await localEngine(checkpoint, { ...limits, ...sizes }, redis?.url);
      const added: (ReturnType<typeof engine.add> & { arrival: Arrival; cancelled?: boolean })[] = [];
      try {
        for (const arrival of script) {
          for (let half = 0; half < arrival.halfStepsBefore; half++) await engine.halfStep();
          for (let crash = 0; crash < arrival.crashesBefore; crash++) {
            // Bad luck that went on would be taken for a request's fault.
            if (engine.scheduler.running.some(({ suspicion }) => suspicion.isolates)) break;
            await engine.crash();
            await engine.halfStep();
            seen.crashes++;
          }
          try {
            const { priority, background } = arrival;
            added.push({ arrival, ...engine.add({ ...requestFor(arrival, limits.blockSize), priority, background }) });
          } catch (error) {
            if (
              !/KV pool/.test(`${error}`) ||
              (poolShare * poolTokens > 140 && !arrival.spec.startsWith("parallelcomp"))
            )
              throw error;
          }
          const victim = added.at(arrival.cancels);
          if (victim) engine.scheduler.cancel(Object.assign(victim, { cancelled: true }).sequence);
        }
        for (let half = 0; half < 30; half++) await engine.halfStep();
        await redis?.client.flushall();
        await engine.drain();
        if (redis) await expect.poll(() => redis.client.keys("*private*"), { interval: 2 }).toEqual([]);
      } finally {
        await engine.close();
      }
      for (const { arrival, updates, cancelled } of added) {
        const answer = tokensOf(updates);
        const alone = (await answerAlone(arrival, limits.blockSize)).slice(0, cancelled ? answer.length : undefined);
        expect(answer.map(({ token }) => token)).toEqual(alone.map(({ token }) => token));
        const logprobs = (scored: typeof answer) => scored.map(({ logprob }) => logprob as number);
        if (answer.length > 0) expectClose(logprobs(answer), logprobs(alone), 0, arrival.spec);
        if (cancelled && answer.length > 0 && answer.length < arrival.maxTokens) seen.cancelsUnderWay++;
        if (arrival.spec !== "dense" && updates.at(0)?.cachedTokens) seen.forks++;
      }
      seen.preemptions += engine.scheduler.preemptions + Number(engine.plans.some(({ pauses }) => pauses.length > 0));
      seen.acceptedDrafts += engine.scheduler.acceptedTokens;
      seen.editsInPlace += engine.plans.filter(
        ({ acts, evictBlocks }) => acts.length > 0 && evictBlocks.length > 4,
      ).length;
    });
    await fc.assert(property, {
      seed: 20_260_105,
      numRuns: farthest === "the device" ? 70 : 25,
      endOnFailure: true,
    });
    for (const engine of solitary) await engine.close();
    for (const [kind, count] of Object.entries(seen))
      expect(count, `too few ${kind} to tell`).toBeGreaterThan(farthest === "the device" ? 4 : 0);
  },
);
