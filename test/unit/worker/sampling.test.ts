import fc from "fast-check";
import { describe, expect, test } from "vitest";
import type { SamplingBatch } from "../../../kernels/sampling.ts";
import type { Sampling } from "../../../proto/generated/headshard/worker/v1/worker.ts";
import { SequenceSampler } from "../../../worker/sampling/sequence-sampler.ts";
import { uniformAt } from "../../../worker/sampling/uniform.ts";
import { expectClose } from "../../support/closeness.ts";
import { sum } from "../../support/kernels/formulas.ts";
import { type Adjustment, adjusted } from "../../support/kernels/sampling-formulas.ts";
import { times } from "../../support/random.ts";

const NEUTRAL: Sampling = {
  temperature: 1,
  topK: 0,
  topP: 1,
  minP: 0,
  repetitionPenalty: 1,
  frequencyPenalty: 0,
  presencePenalty: 0,
  logitBias: [],
  seed: "18446744073709551615",
};

function nextDraw(sampler: SequenceSampler) {
  const draw = { uniform: -1, adjustments: [] as Adjustment[] };
  const batch: Pick<SamplingBatch, "addDraw" | "adjust"> = {
    addDraw: (_settings, uniform) => Object.assign(draw, { uniform }),
    adjust: (token, bias, repeated, penalty) => draw.adjustments.push({ token, bias, repeated, penalty }),
  };
  sampler.requestDraw(batch as SamplingBatch, undefined);
  return draw;
}

test("penalties count the right tokens, however the history arrives and whatever is taken back", () => {
  const logits = times(8, (token) => token - 3.5);
  const token = fc.nat(logits.length - 1);
  const penalties = fc.record({
    repetitionPenalty: fc.constantFrom(1, 1.5),
    frequencyPenalty: fc.constantFrom(0, 0.25, -1),
    presencePenalty: fc.constantFrom(0, 0.7),
    logitBias: fc.uniqueArray(fc.record({ token, bias: fc.integer({ min: -5, max: 5 }) }), {
      selector: (entry) => entry.token,
    }),
  });
  const steps = fc.array(fc.record({ kept: fc.array(token), rejected: fc.array(token), redone: fc.nat() }));
  const property = fc.property(penalties, steps, fc.nat(), (settings, steps, cut) => {
    const history = steps.flatMap(({ kept }) => kept);
    const promptLength = cut % (history.length + 1);
    const sampler = new SequenceSampler({ ...NEUTRAL, ...settings }, promptLength);
    let position = 0;
    for (const { kept, rejected, redone } of steps) {
      const from = redone % 2 ? position : redone % (position + 1);
      sampler.rewind(from);
      position += kept.length;
      // Only output is ever guessed.
      for (const token of [...history.slice(from, position), ...(position < promptLength ? [] : rejected)]) {
        sampler.observe(token);
      }
      nextDraw(sampler);
    }
    sampler.rewind(position);
    const expected = logits.map((logit, token) => {
      const biased = logit + (settings.logitBias.find((entry) => entry.token === token)?.bias ?? 0);
      const factor = history.includes(token) ? settings.repetitionPenalty : 1;
      const outputs = history.slice(promptLength).filter((other) => other === token).length;
      const penalty = outputs * settings.frequencyPenalty + Math.sign(outputs) * settings.presencePenalty;
      return (biased > 0 ? biased / factor : biased * factor) - penalty;
    });
    const { uniform, adjustments } = nextDraw(sampler);
    expectClose(adjusted(logits, adjustments, settings.repetitionPenalty), expected, 1e-12);
    expect(uniform).toBe(uniformAt(2n ** 64n - 1n, history.length));
  });
  fc.assert(property, { seed: 1, numRuns: 300 });
});

test("a request without penalties or biases adjusts nothing", () => {
  const sampler = new SequenceSampler(NEUTRAL, 1);
  for (const token of [1, 2, 2]) sampler.observe(token);
  expect(nextDraw(sampler).adjustments).toEqual([]);
});

test("a rewind into the prompt forgets all the output", () => {
  const sampler = new SequenceSampler({ ...NEUTRAL, frequencyPenalty: 1 }, 2);
  for (const token of [0, 1, 5, 6, 7]) sampler.observe(token);
  sampler.rewind(1);
  sampler.observe(1);
  expect(nextDraw(sampler).adjustments.filter(({ penalty }) => penalty !== 0)).toEqual([]);
});

describe("uniformAt", () => {
  const COUNT = 10_000;

  test("is SplitMix64's stream", () => {
    // The top 24 bits of its first three outputs from state 0.
    expect(times(3, (position) => uniformAt(0n, position) * 2 ** 24)).toEqual([0xe220a8, 0x6e789e, 0x06c45d]);
  });

  test.each<[string, (index: number) => number[]]>([
    ["neighbouring positions", (index) => [uniformAt(7n, 2 * index), uniformAt(7n, 2 * index + 1)]],
    ["neighbouring seeds", (index) => [uniformAt(BigInt(2 * index), 5), uniformAt(BigInt(2 * index + 1), 5)]],
    ["seeds that differ in the top bit", (index) => [uniformAt(1n, index), uniformAt(1n + 2n ** 63n, index)]],
    ["a seed and a position traded", (index) => [uniformAt(1n, index + 1), uniformAt(2n, index)]],
  ])("%s are uniform and independent", (_name, pairAt) => {
    const pairs = times(COUNT, pairAt);
    expect(pairs.flat().filter((value) => !(value >= 0 && value < 1 && Math.fround(value) === value))).toEqual([]);
    const cells = times(100, () => 0);
    for (const [x, y] of pairs) cells[10 * Math.floor(10 * x) + Math.floor(10 * y)]++;
    const chiSquared = sum(cells.map((count) => (count - COUNT / 100) ** 2 / (COUNT / 100)));
    // 99 degrees of freedom pass this once in a thousand.
    expect(chiSquared).toBeLessThan(148.3);
  });
});
