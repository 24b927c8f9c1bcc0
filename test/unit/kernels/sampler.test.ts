import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import { type DrawSettings, SamplingBatch } from "../../../kernels/sampling.ts";
import { expectClose } from "../../support/closeness.ts";
import { targets } from "../../support/kernels/devices.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { logSoftmax } from "../../support/kernels/formulas.ts";
import {
  type Adjustment,
  adjusted,
  distribution,
  inverseCdf,
  ranking,
} from "../../support/kernels/sampling-formulas.ts";
import { Random, times } from "../../support/random.ts";

const NEUTRAL: DrawSettings = { temperature: 1, topK: 0, topP: 1, minP: 0, repetitionPenalty: 1 };
const LAST_UNIFORM = 1 - 2 ** -24;

interface Draw extends Partial<DrawSettings> {
  uniform?: number;
  topCount?: number;
  adjustments?: Adjustment[];
}

/** Makes every draw from the same logits. */
async function sample(device: Device, logits: number[], draws: Draw[]) {
  const batch = new SamplingBatch(device);
  for (const { uniform = 0, topCount, adjustments = [], ...settings } of draws) {
    batch.addDraw({ ...NEUTRAL, ...settings }, uniform, topCount);
    for (const { token, bias, repeated, penalty } of adjustments) batch.adjust(token, bias, repeated, penalty);
  }
  batch.upload();
  device.program.sample(draws.length, device.constant(Float32Array.from(logits)), 0, batch);
  await device.run();
  batch.download();
  return draws.map((_, row) => batch.result(row));
}

const tokensOf = async (device: Device, logits: number[], draws: Draw[]) =>
  (await sample(device, logits, draws)).map((result) => result?.token);

/** The tokens that come up as the uniform number sweeps its range. */
async function drawable(device: Device, logits: number[], draw: Draw) {
  const draws = [...times(64, (step) => step / 64), LAST_UNIFORM].map((uniform) => ({ ...draw, uniform }));
  return [...new Set(await tokensOf(device, logits, draws))];
}

function randomCase(seed: number) {
  const random = new Random(seed);
  const size = [1, 2, 17, 255, 256, 257, 512, 1000, 5003][seed % 9];
  const logits = random.vector(size, random.pick([1, 5, 20]));
  const settings: DrawSettings = {
    temperature: random.pick([0, 0.25, 1, 1, 1.5, 8]),
    topK: random.pick([0, 0, 1, 3, 40, size - 1, size]),
    topP: Math.fround(random.pick([1, 1, 0.01, 0.5, 0.9, 0.99])),
    minP: Math.fround(random.pick([0, 0, 0.02, 0.4, 1])),
    repetitionPenalty: random.pick([1, 0.5, 1.25]),
  };
  const adjustments = random
    .shuffled([...logits.keys()])
    .slice(0, random.pick([0, 3, 200]))
    .map((token) => ({ token, bias: random.vector(1, 3)[0], repeated: random.next() < 0.7, penalty: random.next() }));
  const probabilities = distribution(adjusted(logits, adjustments, settings.repetitionPenalty), settings);
  const uniforms = [0, LAST_UNIFORM, ...times(30, () => random.integer(0, 2 ** 24 - 1) / 2 ** 24)];
  const draws = uniforms.map((uniform) => ({ ...settings, adjustments, uniform }));
  return { seed, logits, draws, allowed: uniforms.map((uniform) => inverseCdf(probabilities, uniform, 1e-5)) };
}

const randomCases = times(135, randomCase);

describe.each(targets)("$name", ({ open }) => {
  test("draws follow the exact inverse CDF", async () => {
    const device = open();
    for (const { seed, logits, draws, allowed } of randomCases) {
      const tokens = await tokensOf(device, logits, draws);
      const wrong = tokens.filter((token, row) => token === undefined || !allowed[row].includes(token));
      expect(wrong, `case ${seed}`).toEqual([]);
    }
  });

  test("greedy takes the first of the largest, wherever it lies", async () => {
    const device = open();
    for (let place = 0; place < 37; place++) {
      const logits = times(37, (token) => (token === place || (token > place && token % 3 === 0) ? -2 : -5));
      expect(await tokensOf(device, logits, [{ temperature: 0, uniform: 0.9 }])).toEqual([place]);
    }
  });

  const tenths = [0.1, 0.4, 0.2, 0.3].map(Math.log);
  test.each<[string, number[], Draw, number[]]>([
    ["no filter", tenths, {}, [0, 1, 2, 3]],
    ["top-k", tenths, { topK: 2 }, [1, 3]],
    ["top-k keeps ties", [1, 2, 1, 0], { topK: 2 }, [0, 1, 2]],
    ["top-p keeps the token that crosses it", tenths, { topP: 0.71 }, [1, 2, 3]],
    ["top-p keeps at least one", tenths, { topP: 1e-50 }, [1]],
    ["min-p is a share of the likeliest", tenths, { minP: 0.45 }, [1, 2, 3]],
    ["top-p comes after top-k", tenths, { topK: 2, topP: 0.55 }, [1]],
    ["top-p comes after min-p", tenths, { minP: 0.7, topP: 0.55 }, [1]],
    ["min-p comes after temperature", tenths, { temperature: 0.5, minP: 0.45 }, [1, 3]],
    ["top-p comes after temperature", tenths, { temperature: 0.5, topP: 0.5 }, [1]],
    ["a tiny temperature is greedy", [30, 31, -40], { temperature: 1e-37 }, [1]],
    ["huge logits do not overflow", [-3e38, 3e38, 0, 3e38], {}, [1, 3]],
  ])("%s", async (_name, logits, draw, expected) => {
    expect(await drawable(open(), logits, draw)).toEqual(expected);
  });

  test("bias comes first, then the repetition penalty, then the other penalties", async () => {
    const device = open();
    const adjustments = [{ token: 0, bias: 10, repeated: true, penalty: 1 }];
    const draw = { temperature: 0, repetitionPenalty: 2, adjustments };
    // (-2 + 10) / 2 - 1 = 3.
    expect(await tokensOf(device, [-2, 2.99], [draw])).toEqual([0]);
    expect(await tokensOf(device, [-2, 3.01], [draw])).toEqual([1]);
  });

  test.each([20, 301, 49_152])("log-probabilities over %d tokens are the model's own", async (size) => {
    const logits = new Random(size).vector(size, 12).map((logit) => Math.round(8 * logit) / 8 + 100);
    const expected = logSoftmax(logits);
    const adjustments = [{ token: 7, bias: 100, repeated: false, penalty: 0 }];
    const draws = [0, 1, 20].map((topCount) => ({ temperature: 0.5, topK: 3, uniform: 0.5, topCount, adjustments }));
    for (const [row, result] of (await sample(open(), logits, draws)).entries()) {
      const topTokens = ranking(logits).slice(0, draws[row].topCount);
      const close = (token: number) => expect.closeTo(expected[token], 5);
      expect(result).toEqual({ token: 7, logprob: close(7), topTokens, topLogprobs: topTokens.map(close) });
    }
  });

  test("rows are scored in passes, and one that is not finite fails alone", async () => {
    const device = open();
    const sound = new Random(4).rows(8, 35, 9);
    const spoilt = [Number.NaN, Infinity, -Infinity].flatMap((value) => [0, 34].map((at) => sound[0].with(at, value)));
    const batch = new SamplingBatch(device);
    for (const row of sound.keys()) batch.addScore(4 * row, 2);
    for (const row of spoilt.keys()) row % 3 ? batch.addDraw(NEUTRAL, 0.5, undefined) : batch.addScore(1, 0);
    batch.upload();
    device.program.sample(3, Fenced.of(device, sound.slice(0, 3)).view, 0, batch);
    device.program.sample(11, Fenced.of(device, [...sound.slice(3), ...spoilt]).view, 3, batch);
    await device.run();
    batch.download();
    const scores = sound.map((_, row) => batch.result(row)?.logprob ?? Number.NaN);
    const expected = sound.map((logits, row) => logSoftmax(logits)[4 * row]);
    expectClose(scores, expected, 5e-6);
    expect(spoilt.map((_, row) => batch.result(sound.length + row))).toEqual(spoilt.map(() => undefined));
  });
});
