import { expect, test } from "vitest";
import { SchedulerRig } from "../support/scheduler-rig.ts";
import { tokenRequest, tokensFrom } from "../support/token-requests.ts";
import { answerAlone, POISON_TOKEN } from "../support/worker-model.ts";

// With blocks of 4, a window of 8 touches at most 3 blocks in a decoding step, and 5 with a chunk of 8.
const WINDOWED = { window: 8, layers: [0, 1, 2] };
const MIXED = { groups: [{ layers: [3] }, WINDOWED], maxNumBatchedTokens: 8 };

test("a request runs in a pool that holds only its window and a chunk", () => {
  const rig = new SchedulerRig({ groups: [WINDOWED], maxNumBatchedTokens: 8, poolBlocks: 5 });
  const request = tokenRequest(tokensFrom(0, 100), 100);
  const sequence = rig.scheduler.add(request);
  rig.drain();
  expect(rig.answerOf(sequence)).toEqual(answerAlone(request));
  expect(rig.scheduler.preemptions).toBe(0);
});

test("the layers that see everything take the room that the windows leave", () => {
  // Of 10 blocks in 4 layers the windows need 15, which leaves 25 blocks of the full layer.
  const rig = new SchedulerRig({ ...MIXED, poolBlocks: 10 });
  expect(rig.cachedTokensOf(tokensFrom(0, 100))).toBe(0);
  expect(() => rig.cachedTokensOf(tokensFrom(0, 101))).toThrow(/fit the KV pool/);
});

test("a decoding sequence claims its window alone, so more of them run at once", () => {
  const rig = new SchedulerRig({ groups: [WINDOWED], maxNumBatchedTokens: 8, poolBlocks: 14 });
  for (const first of [100, 200, 300, 400]) rig.scheduler.add(tokenRequest(tokensFrom(first, 40), 60));
  rig.drain();
  expect(rig.chunkLengths()).toContainEqual([1, 1, 1, 1]);
  expect(rig.scheduler.preemptions).toBe(0);
});

test("a hit takes every block of the full group, and only the last window of the other", () => {
  const rig = new SchedulerRig(MIXED);
  rig.cachedTokensOf(tokensFrom(0, 41));
  expect([41, 22].map((length) => rig.cachedTokensOf(tokensFrom(0, length)))).toEqual([40, 20]);
  const { cachedBlocks } = rig.plans.flatMap((plan) => plan.openSequences)[1];
  expect(cachedBlocks.map(({ ids }) => ids.length)).toEqual([10, 2]);
});

test("once the blocks that a window passed are evicted, only a hit near the end is left", () => {
  const rig = new SchedulerRig({ ...MIXED, poolBlocks: 8 });
  rig.cachedTokensOf(tokensFrom(0, 41));
  expect([41, 13].map((length) => rig.cachedTokensOf(tokensFrom(0, length)))).toEqual([40, 0]);
});

test("a sequence that is not finite leaves none of its released blocks cached", () => {
  const rig = new SchedulerRig(MIXED);
  const sequence = rig.scheduler.add(tokenRequest([POISON_TOKEN, ...tokensFrom(0, 40)], 1));
  rig.drain();
  expect(rig.answerOf(sequence).finish).toBe("error");
  expect(rig.worker.usage()).toEqual({ free: 256, held: 0, cached: 0 });
});
