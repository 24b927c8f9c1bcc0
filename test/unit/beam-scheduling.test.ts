import { setImmediate as nextTurn } from "node:timers/promises";
import fc from "fast-check";
import { expect, test } from "vitest";
import type { Branch, TokenRequest, TokenUpdate } from "../../coordinator/engine/engine.ts";
import { SteeredBranch } from "../../coordinator/engine/steered-branch.ts";
import { UpdateStream } from "../../coordinator/engine/update-stream.ts";
import { BeamSearch } from "../../coordinator/generation/beams/search.ts";
import { BlockGeometry } from "../../coordinator/scheduler/block-geometry.ts";
import type { Sequence } from "../../coordinator/scheduler/sequence.ts";
import { SchedulerRig } from "../support/scheduler-rig.ts";
import { tokenRequest, tokensFrom } from "../support/token-requests.ts";
import { answerAlone } from "../support/worker-model.ts";

/** Computes every beam from nothing. */
function branchAlone(request: TokenRequest): Branch {
  let tokens = request.prompt;
  return {
    next: async () => answerAlone({ ...request, prompt: tokens, maxTokens: 1 }) as TokenUpdate,
    choose: (token) => {
      tokens = [...tokens, token];
    },
    fork: (token) => branchAlone({ ...request, prompt: [...tokens, token] }),
    close() {},
  };
}

function branchOn(rig: SchedulerRig, request: TokenRequest, signal: AbortSignal): Branch {
  const read = (sequence: Sequence) => {
    const stream = new UpdateStream(signal, () => rig.scheduler.cancel(sequence));
    rig.readers.set(sequence, stream);
    return stream;
  };
  const resume = (sequence: Sequence) => rig.scheduler.running.includes(sequence) || rig.scheduler.adopt(sequence);
  const open = (fork: Sequence) => {
    resume(fork);
    return read(fork);
  };
  const root = rig.scheduler.add({ ...request, steered: true });
  return new SteeredBranch(root, read(root), { open, resume });
}

function repliesOf(branch: (request: TokenRequest) => Branch, request: TokenRequest, width: number) {
  const search = new BeamSearch({ branch }, request, { width, lengthPenalty: 1 }, new AbortController().signal);
  const replyAt = async (place: number) => {
    const updates = search.updatesOf(place);
    await updates.next();
    const { tokens, finish } = (await updates.next()).value;
    return { tokens, finish };
  };
  return Promise.all(tokensFrom(0, width).map(replyAt));
}

/** Readers run between the halves of steps, as they do in a server. */
async function halfStep(rig: SchedulerRig): Promise<boolean> {
  const goesOn = rig.halfStep();
  await nextTurn();
  return goesOn;
}

test("a step computes one token for each beam, and the prompt's blocks are held once", async () => {
  const rig = new SchedulerRig();
  const request = tokenRequest(tokensFrom(0, 42), 7);
  const replies = repliesOf((own) => branchOn(rig, own, new AbortController().signal), request, 4);
  let mostHeld = 0;
  while (await halfStep(rig)) mostHeld = Math.max(mostHeld, rig.worker.usage().held);
  expect(await replies).toEqual(await repliesOf(branchAlone, request, 4));
  expect(rig.chunkLengths()).toEqual([[42], ...Array(6).fill([1, 1, 1, 1]), []]);
  // The prompt fills 10 blocks of 4, and a beam's other 8 positions take 2.
  expect(mostHeld).toBeLessThanOrEqual(10 + 4 * 2);
});

const between = (min: number, max: number) => fc.noBias(fc.integer({ min, max }));
const oneIn = (odds: number) => between(1, odds).map((draw) => draw === odds);
const [full, windowed] = [fc.constant({ layers: [0] }), between(1, 12).map((window) => ({ window, layers: [1, 2] }))];

const anyLimits = fc.record({
  maxNumSeqs: between(1, 10),
  maxNumBatchedTokens: between(1, 30),
  blockSize: between(1, 5),
  decodeContextParallelSize: fc.constantFrom(1, 1, 2),
  groups: fc.oneof(fc.tuple(full), fc.tuple(windowed), fc.tuple(full, windowed)),
  speculativeConfig: fc.constantFrom(undefined, { numSpeculativeTokens: 3, promptLookupMin: 1, promptLookupMax: 2 }),
  poolBlocks: between(3, 24),
  enablePrefixCaching: oneIn(4).map((off) => !off),
});

const anyArrival = fc.record({
  halfStepsBefore: between(0, 12),
  /** 0 is a request that samples. */
  width: between(0, 4),
  promptLength: between(1, 14),
  maxTokens: between(1, 8),
  stops: oneIn(3),
  background: oneIn(5),
  crashes: oneIn(6),
  /** Mostly names no request yet. */
  cancels: between(0, 15),
});

test("a search finds what it finds alone and every block comes back, whatever the pool, the crowd and the crashes", async () => {
  const seen = { forks: 0, preemptions: 0, crashes: 0, cancelled: 0, widerThanBatch: 0 };
  const property = fc.asyncProperty(
    anyLimits,
    fc.array(anyArrival, { minLength: 1, maxLength: 5 }),
    async (limits, script) => {
      const rig = new SchedulerRig(limits);
      const geometry = new BlockGeometry(limits);
      const longest =
        tokensFrom(1, 22).findLast((end) => geometry.peakCost(0, end) <= limits.poolBlocks * geometry.fullCost) ?? 0;
      const checks: (() => unknown)[] = [];
      const searches: AbortController[] = [];
      for (const { width, background, ...arrival } of script) {
        for (let half = 0; half < arrival.halfStepsBefore; half++) await halfStep(rig);
        if (arrival.crashes && rig.scheduler.running.every(({ suspicion }) => suspicion.deaths === 0)) {
          rig.crash();
          seen.crashes++;
        }
        searches.at(arrival.cancels)?.abort("cancelled");
        const maxTokens = Math.min(arrival.maxTokens, longest - 1);
        const prompt = tokensFrom(0, Math.min(arrival.promptLength, longest - maxTokens));
        const request = tokenRequest(prompt, maxTokens, { background, stopTokens: new Set(arrival.stops ? [1] : []) });
        if (width === 0) {
          const sequence = rig.scheduler.add(request);
          checks.push(() => expect(rig.answerOf(sequence)).toEqual(answerAlone(request)));
          continue;
        }
        const controller = new AbortController();
        searches.push(controller);
        let outcome: unknown = "stuck";
        const settle = (result: unknown) => {
          outcome = result;
        };
        repliesOf((own) => branchOn(rig, own, controller.signal), request, width).then(settle, settle);
        checks.push(async () => {
          if (outcome === "cancelled") seen.cancelled++;
          else expect(outcome).toEqual(await repliesOf(branchAlone, request, width));
        });
        if (width > limits.maxNumSeqs) seen.widerThanBatch++;
      }
      while (await halfStep(rig));
      for (const check of checks) await check();
      expect(rig.worker.usage().held).toBe(0);
      if (!limits.enablePrefixCaching) expect(rig.worker.usage().cached).toBe(0);
      seen.forks += rig.plans.flatMap(({ openSequences }) => openSequences.filter(({ fork }) => fork)).length;
      seen.preemptions += rig.scheduler.preemptions;
    },
  );
  await fc.assert(property, { seed: 10, numRuns: 150 });
  for (const [kind, count] of Object.entries(seen)) expect(count, `too few ${kind} to tell`).toBeGreaterThan(10);
});
