import { expect, test } from "vitest";
import { MOST_OVERTAKES } from "../../coordinator/scheduler/waiting-queue.ts";
import { SchedulerRig } from "../support/scheduler-rig.ts";
import { tokenRequest, tokensFrom } from "../support/token-requests.ts";
import { answerAlone } from "../support/worker-model.ts";

const firstTokens = (rig: SchedulerRig) =>
  rig.plans.flatMap(({ chunks }) => chunks.filter(({ position }) => position === 0).map(({ tokens }) => tokens[0]));

test("a lower priority goes first, equals go in order of arrival, and background work last", () => {
  const rig = new SchedulerRig({ maxNumSeqs: 1 });
  const ranks = [{ background: true, priority: -9 }, { priority: 5 }, {}, { priority: -1 }, {}];
  for (const [token, rank] of ranks.entries()) rig.scheduler.add(tokenRequest([token], 1, rank));
  rig.drain();
  expect(firstTokens(rig)).toEqual([3, 2, 4, 1, 0]);
});

test("an endless flow of urgent requests passes a waiting one only so often", () => {
  const rig = new SchedulerRig({ maxNumSeqs: 1 });
  rig.scheduler.add(tokenRequest([1], 1, { priority: 1 }));
  for (let step = 0; step < 2 * MOST_OVERTAKES; step++) {
    rig.scheduler.add(tokenRequest([2], 1));
    rig.step();
  }
  expect(firstTokens(rig).indexOf(1)).toBe(MOST_OVERTAKES);
});

test.each([{ maxNumSeqs: 2 }, { poolBlocks: 8 }, { maxNumBatchedTokens: 2 }])(
  "with %j, a live request starts at once in place of background work, which ends later",
  (limits) => {
    const rig = new SchedulerRig(limits);
    const requests = [10, 40].map((first) =>
      tokenRequest(tokensFrom(first, limits.poolBlocks ? 8 : 1), 8, { background: true }),
    );
    const sequences = requests.map((request) => rig.scheduler.add(request));
    rig.step(3);
    expect(rig.scheduler.runningCount).toBe(2);
    rig.scheduler.add(tokenRequest([99], 4));
    rig.step();
    expect([rig.plans[3].chunks[0].tokens, rig.scheduler.preemptions]).toEqual([[99], 1]);
    rig.drain();
    expect(sequences.map((sequence) => rig.answerOf(sequence))).toEqual(requests.map(answerAlone));
  },
);

test("a short request passes long prompts, which keep their order and half of each step", () => {
  const rig = new SchedulerRig({ maxNumBatchedTokens: 16 });
  for (const first of [100, 200]) rig.scheduler.add(tokenRequest(tokensFrom(first, 72), 1));
  rig.step();
  for (const first of [1, 21, 41]) rig.scheduler.add(tokenRequest(tokensFrom(first, 5), 1));
  rig.step(3);
  expect(rig.chunkLengths()).toEqual([[16], [8, 5, 3], [9, 2, 5], [16]]);
  rig.drain();
  expect(firstTokens(rig)).toEqual([100, 1, 21, 41, 200]);
});

test("a request that needs the whole pool is not starved by an endless flow of small ones", () => {
  const rig = new SchedulerRig({ poolBlocks: 16, maxNumBatchedTokens: 16 });
  const addSmall = (step: number) => rig.scheduler.add(tokenRequest([step], 6));
  addSmall(0);
  rig.step();
  const large = rig.scheduler.add(tokenRequest(tokensFrom(100, 63), 1));
  for (let step = 1; step <= 12; step++) {
    addSmall(step);
    rig.step();
  }
  expect(rig.answerOf(large).finish).toBe("length");
});

test("a prompt's chunks shrink with depth only while a stream waits on them", () => {
  const lengthsBeside = (replyTokens: number) => {
    const rig = new SchedulerRig({ maxNumBatchedTokens: 33, evenDepth: 32 });
    rig.scheduler.add(tokenRequest([1], replyTokens));
    rig.step();
    rig.scheduler.add(tokenRequest(tokensFrom(10, 200), 1));
    rig.step(3);
    return rig.chunkLengths().slice(1);
  };
  // 32 rows over 1 + depth / 32, at depths 0, 32 and 48.
  expect(lengthsBeside(50)).toEqual([
    [1, 32],
    [1, 16],
    [1, 12],
  ]);
  expect(lengthsBeside(1)).toEqual([[33], [33], [33]]);
});
