import fc from "fast-check";
import { describe, expect, test } from "vitest";
import type { TokenRequest } from "../../coordinator/engine/engine.ts";
import { PromptLookup } from "../../coordinator/scheduler/prompt-lookup.ts";
import type { SchedulerLimits } from "../../coordinator/scheduler/scheduler.ts";
import { SchedulerRig } from "../support/scheduler-rig.ts";
import { tokenRequest, tokensFrom } from "../support/token-requests.ts";
import { answerAlone, REPEATING_SEED } from "../support/worker-model.ts";

const speculativeConfig = { numSpeculativeTokens: 4, promptLookupMin: 2, promptLookupMax: 3 };

describe("lookup", () => {
  /** The drafts before each token of the output, and after the last. */
  function draftsAlong(prompt: number[], output: number[]): number[][] {
    const tokens = [...prompt];
    const lookup = new PromptLookup(tokens, prompt.length, speculativeConfig);
    const drafts = [lookup.draft(9)];
    for (const token of output) {
      tokens.push(token);
      drafts.push(lookup.draft(9));
    }
    return drafts;
  }

  test("a guess is what followed a longest earlier match, as a plain search finds them", () => {
    const property = fc.property(fc.array(fc.nat(3), { maxLength: 40, size: "max" }), (tokens) => {
      const followersOf = (length: number) =>
        tokens.filter((_, at) => at >= length && `${tokens.slice(at - length, at)}` === `${tokens.slice(-length)}`);
      const followers = [followersOf(3), followersOf(2)].find((found) => found.length > 0);
      const [drafts] = draftsAlong(tokens, []);
      if (followers) expect(followers).toContain(drafts[0]);
      else expect(drafts).toEqual([]);
    });
    fc.assert(property, { seed: 3, numRuns: 500 });
  });

  test("drafts lengthen while a copy goes on, and stay with it past a later match", () => {
    const drafts = draftsAlong([...tokensFrom(10, 20), 13, 14, 15, 0, 10, 11], tokensFrom(12, 5));
    expect(drafts.map((draft) => draft.length)).toEqual([1, 1, 2, 3, 4, 4]);
    expect(drafts[4]).toEqual([16, 17, 18, 19]);
  });

  test("a short cycle is continued past the end of the text", () => {
    expect(draftsAlong([1, 2, 1, 2], [1, 2, 1, 2]).at(-1)).toEqual([1, 2, 1, 2]);
  });

  test("drafts stop after a miss, and resume once the guesses come true again", () => {
    const misleading = tokensFrom(100, 30).flatMap((novel) => [1, 2, novel]);
    const drafts = draftsAlong([...tokensFrom(10, 20), 1, 2, 0], [...misleading, ...tokensFrom(10, 12)]);
    expect(drafts.slice(0, misleading.length).flat()).toEqual([0]);
    expect(drafts.at(-1)).toEqual([22, 23, 24, 25]);
  });

  test("each token is read a bounded number of times, however long the text", () => {
    let reads = 0;
    const counted = new Proxy<number[]>([], {
      get(tokens, key) {
        if (key !== "length" && key !== "push") reads++;
        return Reflect.get(tokens, key);
      },
    });
    const lookup = new PromptLookup(counted, 0, speculativeConfig);
    for (const position of tokensFrom(0, 5000)) {
      counted.push((position * position) % 1009);
      lookup.draft(4);
    }
    expect(reads).toBeLessThan(10 * 5000);
  });
});

describe("scheduling", () => {
  const repeating = (first: number, maxTokens: number, rest: Partial<TokenRequest> = {}) =>
    tokenRequest([first, 8, 9, first, 8, 9], maxTokens, { seed: REPEATING_SEED, ...rest });

  function run(requests: TokenRequest[], limits: Partial<SchedulerLimits> = {}): SchedulerRig {
    const rig = new SchedulerRig({ speculativeConfig, ...limits });
    const sequences = requests.map((request) => rig.scheduler.add(request));
    rig.drain();
    expect(sequences.map((sequence) => rig.answerOf(sequence))).toEqual(requests.map(answerAlone));
    return rig;
  }
  const chunksOf = (rig: SchedulerRig) => rig.plans.flatMap((plan) => plan.chunks);

  test("every accepted draft saves a step, and both counts are kept", () => {
    const rig = run([repeating(7, 200, { topLogprobs: 2 })]);
    const { draftedTokens, acceptedTokens } = rig.scheduler;
    expect(chunksOf(rig)).toHaveLength(200 - acceptedTokens);
    expect(draftedTokens).toBe(chunksOf(rig).reduce((sum, chunk) => sum + chunk.draftCount, 0));
    expect(acceptedTokens).toBeGreaterThan(60);
    expect(acceptedTokens).toBeLessThan(draftedTokens);
  });

  test("no draft is the request's last token or a stop token", () => {
    for (const maxTokens of tokensFrom(1, 20)) {
      const last = chunksOf(run([repeating(7, maxTokens)])).map(({ position, tokens }) => position + tokens.length);
      expect(Math.max(...last)).toBe(6 + maxTokens - 1);
    }
    const drafted = (rest: Partial<TokenRequest>) => chunksOf(run([repeating(7, 9, rest)]))[1].tokens.slice(1);
    expect([drafted({}), drafted({ stopTokens: new Set([8]) })]).toEqual([[8], []]);
  });

  test("a prompt gets the token budget before any draft does", () => {
    const requests = [repeating(7, 40), tokenRequest(tokensFrom(10, 30), 1)];
    const [on, off] = [speculativeConfig, undefined].map((speculativeConfig) =>
      run(requests, { maxNumBatchedTokens: 6, speculativeConfig }),
    );
    expect(on.chunkLengths().slice(0, 7)).toEqual(off.chunkLengths().slice(0, 7));
    expect(on.scheduler.draftedTokens).toBeGreaterThan(0);
  });

  test("a large batch does not draft, and a small one stays small", () => {
    const batch = (size: number) => run(tokensFrom(10, size).map((first) => repeating(first, 20)));
    expect(batch(8).scheduler.draftedTokens).toBe(0);
    const decoding = batch(3).chunkLengths().slice(1);
    expect(Math.max(...decoding.map((lengths) => lengths.reduce((sum, length) => sum + length, 0)))).toBe(8);
  });

  test("drafts take only spare blocks", () => {
    // Two windows need 3 blocks of one token each, and the pool has one more.
    const requests = [7, 6].map((first) => ({ ...repeating(first, 80), prompt: [first] }));
    const rig = run(requests, {
      groups: [{ window: 3, layers: [0] }],
      blockSize: 1,
      poolBlocks: 7,
      maxNumBatchedTokens: 5,
    });
    expect(rig.chunkLengths()).toContainEqual([2, 1]);
    expect(rig.scheduler.preemptions).toBe(0);
  });

  test("logits that are not finite after a draft do not fail the request", () => {
    const { scheduler, worker } = new SchedulerRig({ speculativeConfig });
    scheduler.add(repeating(7, 9));
    scheduler.complete(worker.apply(scheduler.plan() ?? expect.fail()));
    expect(scheduler.plan()?.chunks).toMatchObject([{ position: 6, draftCount: 1 }]);
    expect(scheduler.complete([{ tokens: [], notFinite: true }])).toEqual([]);
    expect(scheduler.plan()?.chunks).toMatchObject([{ position: 6, draftCount: 0 }]);
  });
});
