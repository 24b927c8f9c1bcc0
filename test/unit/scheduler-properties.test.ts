import fc from "fast-check";
import { expect, test } from "vitest";
import type { TokenRequest } from "../../coordinator/engine/engine.ts";
import { BlockGeometry } from "../../coordinator/scheduler/block-geometry.ts";
import type { SchedulerLimits } from "../../coordinator/scheduler/scheduler.ts";
import type { Sequence } from "../../coordinator/scheduler/sequence.ts";
import type { SequenceToOpen, StepPlan } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { SchedulerRig } from "../support/scheduler-rig.ts";
import { tokenRequest, tokensFrom } from "../support/token-requests.ts";
import { answerAlone, POISON_TOKEN, REPEATING_SEED } from "../support/worker-model.ts";

const between = (min: number, max: number) => fc.noBias(fc.integer({ min, max }));
const oneIn = (odds: number) => between(1, odds).map((draw) => draw === odds);

const anyGroup = (window: fc.Arbitrary<number | undefined>) =>
  fc.record({ window, layers: between(1, 3).map((count) => tokensFrom(0, count)) });
const [full, windowed] = [anyGroup(fc.constant(undefined)), anyGroup(between(1, 12))];

const anySpeculation = fc.record({
  numSpeculativeTokens: between(1, 9),
  promptLookupMin: between(1, 2),
  promptLookupMax: between(2, 4),
});

const anyLimits = fc.record({
  maxNumSeqs: between(1, 8),
  maxNumBatchedTokens: fc.oneof(between(1, 6), between(7, 40)),
  blockSize: between(1, 5),
  decodeContextParallelSize: fc.constantFrom(1, 1, 2),
  groups: fc.oneof(fc.tuple(full), fc.tuple(windowed), fc.tuple(full, windowed), fc.tuple(full, windowed, windowed)),
  speculativeConfig: fc.option(anySpeculation, { nil: undefined, freq: 3 }),
  poolBlocks: between(1, 20),
  evenDepth: fc.option(between(1, 20), { nil: undefined, freq: 2 }),
  enablePrefixCaching: oneIn(5).map((off) => !off),
});

const anyArrival = fc.record({
  halfStepsBefore: fc.oneof(fc.constant(0), between(0, 12)),
  stem: between(0, 2),
  stemLength: between(0, 24),
  tail: fc.array(between(0, 2), { minLength: 1, maxLength: 4 }),
  poisoned: oneIn(15),
  maxTokens: between(0, 20),
  seed: fc.constantFrom(0n, REPEATING_SEED),
  stops: oneIn(4),
  scores: fc.constantFrom("none", "none", "output", "prompt"),
  priority: fc.constantFrom(0, 0, 0, -1, 1),
  background: oneIn(5),
  /** The block of a prefill policy. */
  alignment: fc.oneof(fc.constant(1), fc.constant(1), fc.constant(1), between(2, 9)),
  /** Mostly names no request yet. */
  cancels: between(0, 30),
});
type Arrival = typeof anyArrival extends fc.Arbitrary<infer Value> ? Value : never;

/** Requests often reach this length, at which they need the whole pool. */
function longestRequest(limits: SchedulerLimits): number {
  const geometry = new BlockGeometry(limits);
  return tokensFrom(1, 60).findLast((end) => geometry.peakCost(0, end) <= limits.poolBlocks * geometry.fullCost) ?? 0;
}

/** Few stems and seeds, so that prompts and outputs often coincide. */
function requestFor(arrival: Arrival, limits: SchedulerLimits): TokenRequest {
  const maxModelLen = longestRequest(limits);
  const alignment = Math.min(arrival.alignment, limits.maxNumBatchedTokens);
  const maxTokens = Math.min(arrival.maxTokens, maxModelLen - 1, Math.ceil(maxModelLen / 2));
  const stem = Array.from({ length: arrival.stemLength }, (_, index) => (index * arrival.stem) % 5);
  const prompt = [...(arrival.poisoned ? [0, 0, POISON_TOKEN] : []), ...stem, ...arrival.tail];
  return tokenRequest(prompt.slice(0, maxModelLen - maxTokens), maxTokens, {
    seed: arrival.seed,
    prefill: alignment > 1 ? { name: "blockwise", reading: { settings: alignment, alignment } } : undefined,
    priority: arrival.priority,
    background: arrival.background,
    stopTokens: new Set(arrival.stops ? [3] : []),
    topLogprobs: arrival.scores === "none" ? undefined : arrival.stem,
    scorePrompt: arrival.scores === "prompt",
  });
}

function expectAlignedChunks(plans: StepPlan[]): void {
  const openings = new Map<number, SequenceToOpen>();
  for (const { openSequences, chunks } of plans) {
    for (const opening of openSequences) openings.set(opening.sequenceId, opening);
    for (const { sequenceId, position } of chunks) {
      const { prefill, decodeFrom } = openings.get(sequenceId);
      if (prefill && position < decodeFrom) expect(position % Number(prefill.settings)).toBe(0);
    }
  }
}

test("every request gets what it gets alone, and every block comes back", () => {
  const seen = {
    preemptions: 0,
    hits: 0,
    evictions: 0,
    cancelsUnderWay: 0,
    failures: 0,
    releases: 0,
    hitsPastAWindow: 0,
    acceptedDrafts: 0,
    rejectedDrafts: 0,
  };
  const arrivals = fc.array(anyArrival, { minLength: 1, maxLength: 14, size: "max" });
  const property = fc.property(anyLimits, arrivals, (limits, script) => {
    const rig = new SchedulerRig(limits);
    const added: { request: TokenRequest; sequence: Sequence; updatesAtCancel?: number }[] = [];
    for (const arrival of script) {
      for (let half = 0; half < arrival.halfStepsBefore; half++) rig.halfStep();
      const request = requestFor(arrival, limits);
      added.push({ request, sequence: rig.scheduler.add(request) });
      const victim = added.at(arrival.cancels);
      if (!victim) continue;
      rig.scheduler.cancel(victim.sequence);
      victim.updatesAtCancel ??= rig.updatesOf(victim.sequence).length;
    }
    rig.drain();

    let rowsToScore = 0;
    for (const { request, sequence, updatesAtCancel } of added) {
      const [answer, alone] = [rig.answerOf(sequence), answerAlone(request)];
      if (updatesAtCancel === undefined) {
        expect(answer).toEqual(alone);
      } else {
        expect(rig.updatesOf(sequence)).toHaveLength(updatesAtCancel);
        expect(answer.tokens).toEqual(alone.tokens.slice(0, answer.tokens.length));
        if (updatesAtCancel > 0 && !answer.finish) seen.cancelsUnderWay++;
      }
      const cachedTokens = rig.updatesOf(sequence).at(0)?.cachedTokens ?? 0;
      expect(cachedTokens).toBeLessThan(request.scorePrompt ? 1 : request.prompt.length);
      if (request.scorePrompt) rowsToScore += request.prompt.length - 1;
      if (cachedTokens > 0) seen.hits++;
      if (answer.finish === "error") seen.failures++;
    }
    expectAlignedChunks(rig.plans);
    expect(rig.worker.scoredRows).toBeLessThanOrEqual(rowsToScore);
    expect(rig.worker.usage().held).toBe(0);
    if (!limits.enablePrefixCaching) expect(rig.worker.usage().cached).toBe(0);
    seen.preemptions += rig.scheduler.preemptions;
    seen.evictions += rig.plans.flatMap((plan) => plan.evictBlocks).length;
    seen.releases += rig.plans.flatMap((plan) => plan.releaseBlocks).length;
    seen.acceptedDrafts += rig.scheduler.acceptedTokens;
    seen.rejectedDrafts += rig.scheduler.draftedTokens - rig.scheduler.acceptedTokens;
    const blockTokens = limits.blockSize * limits.decodeContextParallelSize;
    for (const { cachedBlocks, cachedTokens } of rig.plans.flatMap((plan) => plan.openSequences)) {
      if (cachedBlocks.some(({ ids }) => ids.length * blockTokens < cachedTokens.length)) seen.hitsPastAWindow++;
    }
  });
  fc.assert(property, { seed: 20_240_611, numRuns: 1000 });
  for (const [kind, count] of Object.entries(seen)) expect(count, `too few ${kind} to tell`).toBeGreaterThan(50);
});

test("crashes lose no token and repeat none, and a request that always crashes the worker is the only one to fail", () => {
  const LETHAL_TOKEN = 77;
  const seen = { crashes: 0, lethal: 0 };
  const arrivals = fc.array(fc.tuple(anyArrival, oneIn(6), oneIn(3)), { minLength: 1, maxLength: 10, size: "max" });
  const property = fc.property(anyLimits, arrivals, (limits, script) => {
    const rig = new SchedulerRig(limits);
    const halfStep = () => {
      const plans = rig.plans.length;
      const goesOn = rig.halfStep();
      const kills = ({ tokens }) => tokens.includes(LETHAL_TOKEN);
      if (rig.plans.length > plans && rig.plans[plans].chunks.some(kills)) rig.crash();
      return goesOn;
    };
    const added = script.map(([arrival, isLethal, crashes]) => {
      for (let half = 0; half < arrival.halfStepsBefore; half++) halfStep();
      // Bad luck can strike a request again and again at one place, and it is then taken for the cause.
      if (crashes && rig.scheduler.running.every(({ suspicion }) => !suspicion.isolates)) {
        rig.crash();
        seen.crashes++;
      }
      const request = requestFor({ ...arrival, poisoned: false }, limits);
      if (isLethal) request.prompt = request.prompt.map(() => LETHAL_TOKEN);
      return { request, isLethal, sequence: rig.scheduler.add(request) };
    });
    while (halfStep());
    for (const { request, isLethal, sequence } of added) {
      expect(rig.lethal.has(sequence)).toBe(isLethal);
      if (isLethal) seen.lethal++;
      else expect(rig.answerOf(sequence)).toEqual(answerAlone(request));
    }
    expect(rig.worker.usage().held).toBe(0);
  });
  fc.assert(property, { seed: 5, numRuns: 300 });
  expect(Math.min(seen.crashes, seen.lethal)).toBeGreaterThan(50);
});
