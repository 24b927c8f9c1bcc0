import { describe, expect, test, vi } from "vitest";
import { SchedulerRig } from "../support/scheduler-rig.ts";
import { tokenRequest, tokensFrom } from "../support/token-requests.ts";
import { answerAlone, POISON_TOKEN } from "../support/worker-model.ts";

describe("batching", () => {
  test("requests that arrive together start together, up to the limit on sequences", () => {
    const rig = new SchedulerRig({ maxNumSeqs: 3 });
    for (const length of [5, 6, 7, 8]) rig.scheduler.add(tokenRequest(tokensFrom(10 * length, length), 2));
    rig.drain();
    expect(rig.chunkLengths()).toEqual([[5, 6, 7], [1, 1, 1], [8], [1], []]);
  });

  test("a long prompt is prefilled in chunks while others decode", () => {
    const rig = new SchedulerRig({ maxNumBatchedTokens: 8 });
    rig.scheduler.add(tokenRequest([1, 2], 5));
    rig.step();
    rig.scheduler.add(tokenRequest(tokensFrom(10, 17), 2));
    rig.drain();
    expect(rig.chunkLengths()).toEqual([[2], [1, 7], [1, 7], [1, 3], [1, 1], []]);
  });

  test("a prefill policy's longest chunk holds in its prompt, and leaves the rest of the step to others", () => {
    const rig = new SchedulerRig({ maxNumBatchedTokens: 16 });
    const prefill = { name: "bfla" as const, reading: { settings: {}, alignment: 3, longestChunk: 6 } };
    rig.scheduler.add(tokenRequest(tokensFrom(10, 14), 1, { prefill }));
    rig.scheduler.add(tokenRequest(tokensFrom(40, 9), 1));
    rig.drain();
    expect(rig.chunkLengths()).toEqual([[6, 9], [6], [2], []]);
  });

  test("a pool with room for every request at full length admits them all at once", () => {
    const rig = new SchedulerRig({ poolBlocks: 12 });
    for (const first of [10, 30, 50, 70]) rig.scheduler.add(tokenRequest(tokensFrom(first, 10), 2));
    rig.step();
    expect(rig.chunkLengths()).toEqual([[10, 10, 10, 10]]);
  });

  test("a request that could never run is refused", () => {
    const { scheduler } = new SchedulerRig({ poolBlocks: 2 });
    expect(() => scheduler.add(tokenRequest(tokensFrom(0, 6), 4))).toThrow(/fit the KV pool/);
    expect(scheduler.plan()).toBeUndefined();
  });

  test("a waiting request's prefix is not searched again on every step", () => {
    const rig = new SchedulerRig({ poolBlocks: 12 });
    rig.scheduler.add(tokenRequest(tokensFrom(0, 24), 20));
    rig.step();
    const waiting = rig.scheduler.add(tokenRequest([...tokensFrom(0, 16), ...tokensFrom(100, 28)], 1));
    rig.step();
    const lookUp = vi.spyOn(waiting.hashes, "at");
    rig.step(10);
    expect(rig.scheduler.waitingCount).toBe(1);
    expect(lookUp).not.toHaveBeenCalled();
  });
});

describe("prefix caching", () => {
  test("whole blocks are reused, but never the last prompt token", () => {
    const rig = new SchedulerRig();
    expect([12, 12, 13, 7].map((length) => rig.cachedTokensOf(tokensFrom(0, length)))).toEqual([0, 8, 12, 4]);
  });

  test("a block covers the positions of all the ranks that split them", () => {
    const rig = new SchedulerRig({ decodeContextParallelSize: 3, poolBlocks: 3 });
    expect([36, 36, 23].map((length) => rig.cachedTokensOf(tokensFrom(0, length)))).toEqual([0, 24, 12]);
    expect(() => rig.cachedTokensOf(tokensFrom(0, 37))).toThrow(/fit the KV pool/);
  });

  test("the same block after another start is no hit", () => {
    const rig = new SchedulerRig();
    rig.cachedTokensOf([1, 1, 1, 1, 2, 2, 2, 2, 0]);
    rig.cachedTokensOf([3, 3, 3, 3, 0]);
    expect(rig.cachedTokensOf([3, 3, 3, 3, 2, 2, 2, 2, 0])).toBe(4);
  });

  test("the next turn of a chat reuses the answer", () => {
    const rig = new SchedulerRig();
    const first = rig.scheduler.add(tokenRequest([1, 2, 3], 10));
    rig.drain();
    expect(rig.cachedTokensOf([1, 2, 3, ...rig.answerOf(first).tokens.map(({ token }) => token), 4])).toBe(12);
  });

  test("the least recently used prefix is evicted first, from its tail", () => {
    const rig = new SchedulerRig({ poolBlocks: 7 });
    const [kept, trimmed] = [tokensFrom(0, 13), tokensFrom(100, 13)];
    for (const prompt of [kept, trimmed, kept, tokensFrom(200, 5)]) rig.cachedTokensOf(prompt);
    expect([rig.cachedTokensOf(kept), rig.cachedTokensOf(trimmed)]).toEqual([12, 8]);
  });

  test("a head that two requests computed at once outlasts both their tails", () => {
    const rig = new SchedulerRig({ poolBlocks: 6 });
    const head = tokensFrom(0, 4);
    rig.scheduler.add(tokenRequest([...head, ...tokensFrom(10, 5)], 1));
    rig.scheduler.add(tokenRequest([...head, ...tokensFrom(20, 5)], 2));
    rig.drain();
    expect(rig.worker.usage()).toEqual({ free: 3, held: 0, cached: 3 });
    rig.cachedTokensOf(tokensFrom(100, 20));
    expect(rig.cachedTokensOf([...head, 9])).toBe(4);
  });

  test("a request that fits only by sharing starts as soon as its prefix exists", () => {
    const rig = new SchedulerRig({ poolBlocks: 9 });
    for (const last of [50, 60]) rig.scheduler.add(tokenRequest([...tokensFrom(0, 20), last], 4));
    rig.step(2);
    expect(rig.chunkLengths()).toEqual([[21], [1, 1]]);
  });

  test("a warm prompt is still scored in full", () => {
    const rig = new SchedulerRig();
    rig.cachedTokensOf(tokensFrom(0, 13));
    const request = tokenRequest(tokensFrom(0, 13), 0, { scorePrompt: true, topLogprobs: 2 });
    const sequence = rig.scheduler.add(request);
    rig.drain();
    expect(rig.answerOf(sequence).promptScores).toHaveLength(12);
    expect(rig.answerOf(sequence)).toEqual(answerAlone(request));
  });

  test("a sequence that is not finite fails alone and leaves nothing cached", () => {
    const rig = new SchedulerRig({ maxNumBatchedTokens: 6 });
    const good = rig.scheduler.add(tokenRequest([1], 3));
    const bad = rig.scheduler.add(tokenRequest([POISON_TOKEN, ...tokensFrom(0, 11)], 3));
    rig.drain();
    expect([good, bad].map((sequence) => rig.answerOf(sequence).finish)).toEqual(["length", "error"]);
    expect(rig.worker.usage()).toEqual({ free: 64, held: 0, cached: 0 });
  });
});

describe("preemption", () => {
  test("the youngest gives way once, and resumes from its cached blocks", () => {
    const rig = new SchedulerRig({ poolBlocks: 6 });
    const requests = [tokenRequest([1, 2, 3, 4], 12), tokenRequest([5, 6, 7, 8], 12)];
    const sequences = requests.map((request) => rig.scheduler.add(request));
    rig.step(12);
    expect(sequences.map((sequence) => rig.answerOf(sequence).tokens.length)).toEqual([12, 9]);
    rig.drain();
    expect(rig.scheduler.preemptions).toBe(1);
    const reopening = rig.plans.flatMap((plan) => plan.openSequences)[2];
    expect([reopening.promptLength, reopening.cachedTokens.length]).toEqual([4, 8]);
    expect(sequences.map((sequence) => rig.answerOf(sequence))).toEqual(requests.map(answerAlone));
  });

  test.each([true, false])("a half-scored prompt is not scored twice (prefix caching %s)", (enablePrefixCaching) => {
    const rig = new SchedulerRig({ poolBlocks: 10, maxNumBatchedTokens: 2, enablePrefixCaching });
    rig.scheduler.add(tokenRequest([1], 30));
    const request = tokenRequest(tokensFrom(10, 28), 1, { scorePrompt: true, topLogprobs: 1 });
    const sequence = rig.scheduler.add(request);
    rig.drain();
    expect([rig.scheduler.preemptions, rig.worker.scoredRows]).toEqual([1, 27]);
    expect(rig.answerOf(sequence)).toEqual(answerAlone(request));
  });

  test("64 requests on a small pool finish with little work done twice", () => {
    const rig = new SchedulerRig({ poolBlocks: 48, maxNumSeqs: 64 });
    const sequences = tokensFrom(1, 64).map((id) => rig.scheduler.add(tokenRequest(tokensFrom(1000 * id, 20), 21)));
    rig.drain();
    expect(sequences.map((sequence) => rig.answerOf(sequence).tokens.length)).toEqual(Array(64).fill(21));
    expect(rig.scheduler.preemptions).toBeGreaterThan(0);
    expect(rig.plans.flatMap((plan) => plan.chunks.flatMap((chunk) => chunk.tokens)).length).toBeLessThan(
      1.3 * 64 * 40,
    );
  });
});

test("a request cancelled during a step gets no token, and closes in the next plan", () => {
  const rig = new SchedulerRig();
  const sequence = rig.scheduler.add(tokenRequest(tokensFrom(0, 9), 5));
  rig.halfStep();
  rig.scheduler.cancel(sequence);
  rig.drain();
  expect(rig.updatesOf(sequence)).toEqual([]);
  expect(rig.chunkLengths()).toEqual([[9], []]);
  expect(rig.worker.usage()).toEqual({ free: 62, held: 0, cached: 2 });
});

test("a reply with no limit of its own ends where a smaller pool does, and is left as it was by one that is too small", () => {
  const rig = new SchedulerRig({ poolBlocks: 16 });
  const sequence = rig.scheduler.add(tokenRequest(tokensFrom(0, 5), 60, { openEnded: true }));
  rig.step(20);
  rig.scheduler.evacuate();
  expect(() => new SchedulerRig({ poolBlocks: 6 }).scheduler.adopt(sequence)).toThrow(/fit the KV pool/);
  expect(sequence.maxTokens).toBe(60);

  const smaller = new SchedulerRig({ poolBlocks: 8 });
  smaller.scheduler.adopt(sequence);
  smaller.drain();
  // 32 positions hold the prompt and all but the last of 28 tokens.
  const { tokens, finish } = answerAlone(tokenRequest(tokensFrom(0, 5), 28));
  expect(smaller.answerOf(sequence)).toMatchObject({ tokens: tokens.slice(20), finish });
});
