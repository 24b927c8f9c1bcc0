import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { Routing } from "../../../kernels/program.ts";
import { expectClose } from "../../support/closeness.ts";
import { targets } from "../../support/kernels/devices.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { dot, sigmoid, softmax, sum } from "../../support/kernels/formulas.ts";
import { ranking } from "../../support/kernels/sampling-formulas.ts";
import { StoredMatrix, weightTypes } from "../../support/kernels/stored-matrix.ts";
import { Random, times } from "../../support/random.ts";

interface Choice {
  expert: number;
  weight: number;
}

const PLAIN: Routing = {
  chosen: 2,
  scoring: "softmax",
  groups: 1,
  keptGroups: 1,
  scoresPerGroup: 1,
  normalize: false,
  factor: 1,
};
const ROUTINGS: (Partial<Routing> & { experts: number })[] = [
  { experts: 1, chosen: 1 },
  { experts: 5, chosen: 5, normalize: true },
  { experts: 64, chosen: 6 },
  { experts: 7, scoring: "sigmoid", factor: 2.5 },
  { experts: 6, groups: 6, keptGroups: 2, normalize: true },
  // Those of DeepSeek-V2 and V3.
  { experts: 160, chosen: 6, groups: 8, keptGroups: 3, factor: 16 },
  {
    experts: 256,
    chosen: 8,
    scoring: "sigmoid",
    groups: 8,
    keptGroups: 4,
    scoresPerGroup: 2,
    normalize: true,
    factor: 2.5,
  },
];

function expectedChoices(logits: number[], bias: number[], routing: Routing): Choice[] {
  const scores = routing.scoring === "softmax" ? softmax(logits) : logits.map(sigmoid);
  const biased = scores.map((score, expert) => score + bias[expert]);
  const size = logits.length / routing.groups;
  const groupScores = times(routing.groups, (group) => {
    const members = biased.slice(group * size, (group + 1) * size);
    return sum(members.sort((a, b) => b - a).slice(0, routing.scoresPerGroup));
  });
  const kept = ranking(groupScores).slice(0, routing.keptGroups);
  const chosen = ranking(biased)
    .filter((expert) => kept.includes(Math.floor(expert / size)))
    .slice(0, routing.chosen);
  const total = routing.normalize ? sum(chosen.map((expert) => scores[expert])) : 1;
  return chosen.map((expert) => ({ expert, weight: (routing.factor * scores[expert]) / total }));
}

async function route(device: Device, logits: number[][], bias: number[], routing: Routing): Promise<Choice[]> {
  const count = logits.length * routing.chosen;
  const choices = intsOf(
    device,
    times(2 * count + 1, () => -1),
  );
  device.program.route(logits.length, Fenced.of(device, logits).view, Fenced.of(device, [bias]).view, routing, choices);
  await device.run();
  choices.download(2 * count + 1);
  expect(choices.ints[2 * count]).toBe(-1);
  return times(count, (at) => ({ expert: choices.ints[2 * at], weight: choices.floats[2 * at + 1] }));
}

function uploadChoices(device: Device, choices: Choice[]) {
  const weightBits = new Int32Array(Float32Array.from(choices, ({ weight }) => weight).buffer);
  return intsOf(
    device,
    choices.flatMap(({ expert }, at) => [expert, weightBits[at]]),
  );
}

const expertsOf = (choices: Choice[]) => choices.map(({ expert }) => expert);
const weightsOf = (choices: Choice[]) => choices.map(({ weight }) => weight);

describe.each(targets)("$name", ({ open }) => {
  // The largest bias makes some biased scores negative.
  describe.each([0, 0.05, 2])("with a bias of size %d", (biasSize) => {
    test.each(ROUTINGS)("route %j", async ({ experts, ...changes }) => {
      const random = new Random(experts);
      const [logits, bias, routing] = [
        random.rows(37, experts, 3),
        random.vector(experts, biasSize),
        { ...PLAIN, ...changes },
      ];
      const actual = await route(open(), logits, bias, routing);
      const expected = logits.flatMap((row) => expectedChoices(row, bias, routing));
      expect(expertsOf(actual)).toEqual(expertsOf(expected));
      expectClose(
        weightsOf(actual),
        weightsOf(expected),
        weightsOf(expected).map((weight) => 2e-6 * weight),
      );
    });
  });

  test("a group is ranked by its best few scores", async () => {
    const logits = [[0.9, 0.1, 0.6, 0.7].map((score) => Math.log(score / (1 - score)))];
    const routing: Routing = { ...PLAIN, scoring: "sigmoid", groups: 2 };
    expect(expertsOf(await route(open(), logits, [0, 0, 0, 0], routing))).toEqual([0, 1]);
    expect(expertsOf(await route(open(), logits, [0, 0, 0, 0], { ...routing, scoresPerGroup: 2 }))).toEqual([3, 2]);
  });

  test.each(["softmax", "sigmoid"] as const)("%s takes ties in order, huge logits and NaN", async (scoring) => {
    const logits = [[1, 1, 1, 1], [-1e30, -1e30, 1e30, -1e30], times(4, () => Number.NaN)];
    const choices = await route(open(), logits, [0, 0, 0, 0], { ...PLAIN, scoring, groups: 2, normalize: true });
    expect(expertsOf(choices).slice(0, 4)).toEqual([0, 1, 2, 3]);
    // An expert that does not exist would fail the whole step, not just this row.
    expect([0, 1, 2, 3]).toEqual(expect.arrayContaining(expertsOf(choices)));
    expect(weightsOf(choices)).toEqual([0.5, 0.5, 1, 0, Number.NaN, Number.NaN]);
  });

  describe.each(weightTypes)("expertMatmul with %s", (type) => {
    const random = new Random(1);
    const [chosen, outputs] = [3, 19];
    const experts = times(6, () => StoredMatrix.random(random, type, outputs, 45, 40));
    // Expert 1 is never chosen, and expert 4 often.
    const choices = times(20 * chosen, () => ({ expert: random.pick([0, 2, 3, 4, 4, 4, 5]), weight: Number.NaN }));

    /** `inputs` has one vector for each choice or, with one head, for each row. */
    async function multiply(device: Device, inputs: number[][], heads = chosen): Promise<number[]> {
      const rows = times(inputs.length / heads, (row) => inputs.slice(row * heads, (row + 1) * heads).flat());
      const { view } = Fenced.of(device, rows, heads);
      const output = new Fenced(device, rows.length, outputs, chosen);
      const matrices = experts.map((expert) => expert.load(device));
      const input = heads === 1 ? view.repeatHeads(chosen) : view;
      device.program.expertMatmul(rows.length, input, matrices, uploadChoices(device, choices), output.view);
      await device.run();
      return output.read().flat();
    }

    test.each([true, false])("uses each choice's matrix (exact: %s)", async (exact) => {
      const device = open({ exact });
      for (const [rows, heads] of [
        [1, chosen],
        [20, chosen],
        [20, 1],
      ]) {
        const inputs = exact ? random.rows(rows * heads, 45) : experts[0].losslessInputs(random, rows * heads);
        const products = choices.slice(0, rows * chosen).map(({ expert }, at) => ({
          stored: experts[expert],
          input: inputs[Math.floor((at * heads) / chosen)],
        }));
        const expected = products.flatMap(({ stored, input }) => stored.values.map((weights) => dot(input, weights)));
        const tolerances = products.flatMap(({ stored, input }) => stored.tolerances([input], exact));
        expectClose(await multiply(device, inputs, heads), expected, tolerances, `${rows} rows of ${heads} heads`);
      }
    });

    test("a token's bits do not depend on its batch in exact mode", async () => {
      const device = open();
      const inputs = random.rows(20 * chosen, 45);
      const alone = await multiply(device, inputs.slice(0, chosen));
      expectClose(alone, (await multiply(device, inputs)).slice(0, chosen * outputs), 0);
    });
  });

  test.each([
    { rows: 1, chosen: 1, width: 1 },
    { rows: 3, chosen: 8, width: 33 },
    { rows: 41, chosen: 2, width: 131 },
  ])("sumChoices %j", async ({ rows, chosen, width }) => {
    const device = open();
    const random = new Random(width);
    const [values, weights] = [random.rows(rows, chosen * width), random.rows(rows, chosen)];
    const choices = uploadChoices(
      device,
      weights.flat().map((weight) => ({ expert: 0, weight })),
    );
    const target = new Fenced(device, rows, width);
    device.program.sumChoices(rows, Fenced.of(device, values, chosen).view, choices, target.view);
    await device.run();
    const expected = values.flatMap((row, at) =>
      times(width, (column) =>
        dot(
          weights[at],
          times(chosen, (head) => row[head * width + column]),
        ),
      ),
    );
    expectClose(target.read().flat(), expected, 1e-6);
  });
});
