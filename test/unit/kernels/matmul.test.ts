import { readFileSync } from "node:fs";
import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import { expectClose } from "../../support/closeness.ts";
import { flatten } from "../../support/flatten.ts";
import { onCuda, targets } from "../../support/kernels/devices.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { dot } from "../../support/kernels/formulas.ts";
import { blocksOf, StoredMatrix, weightTypes } from "../../support/kernels/stored-matrix.ts";
import { Random, times } from "../../support/random.ts";

const SHAPES = [
  { tokens: 1, rows: 1, columns: 1, start: 0 },
  { tokens: 1, rows: 150, columns: 512, start: 0 },
  { tokens: 2, rows: 33, columns: 31, start: 1 },
  { tokens: 3, rows: 17, columns: 2, start: 255 },
  { tokens: 4, rows: 64, columns: 96, start: 224 },
  { tokens: 5, rows: 47, columns: 301, start: 83 },
  { tokens: 7, rows: 9, columns: 5, start: 45 },
  { tokens: 13, rows: 97, columns: 75, start: 16 },
  { tokens: 49, rows: 35, columns: 64, start: 0 },
  { tokens: 67, rows: 19, columns: 133, start: 250 },
  { tokens: 9, rows: 5, columns: 1200, start: 0 },
  { tokens: 26, rows: 70, columns: 257, start: 160 },
];

const productOf = (inputs: number[][], { values }: StoredMatrix) =>
  inputs.flatMap((input) => values.map((weights) => dot(input, weights)));

async function multiply(device: Device, inputs: number[][], stored: StoredMatrix): Promise<number[][]> {
  const output = new Fenced(device, inputs.length, stored.values.length);
  const product = { input: Fenced.of(device, inputs).view, matrix: stored.load(device), output: output.view };
  device.program.matmul(inputs.length, [product]);
  await device.run();
  return output.read();
}

function caseOf(stored: StoredMatrix, inputs: number[][], exact = false) {
  const label = `${inputs.length} tokens, ${stored.values.length} x ${stored.columns} from ${stored.skipped}`;
  return { stored, inputs, label, expected: productOf(inputs, stored), tolerance: stored.tolerances(inputs, exact) };
}

/** The matrix holds the rows of the tokens from 100 on. */
function lookupOf(stored: StoredMatrix, scale: number) {
  const rows = stored.values.length;
  const tokens = [0, 99, 100 + rows, -(2 ** 31), 2 ** 31 - 1, ...times(rows, (row) => 99 + rows - row)];
  const found = flatten(tokens.map((token) => stored.values[token - 100] ?? times(stored.columns, () => 0)));
  const expected = Float32Array.from(found).map((value) => scale * value);
  return {
    stored,
    tokens,
    expected,
    tolerances: new Float64Array(expected).map((value) => 2 ** -22 * Math.abs(value)),
  };
}

async function expectProducts(device: Device, cases: ReturnType<typeof caseOf>[]): Promise<void> {
  for (const { stored, inputs, expected, tolerance, label } of cases) {
    expectClose(flatten(await multiply(device, inputs, stored)), expected, tolerance, label);
  }
}

test("the fixture has every weight type of the kernels", () => {
  const header = readFileSync(new URL("../../../kernels/core/weight_type.h", import.meta.url), "utf8");
  expect([...header.matchAll(/\{"(\w+)", \d+, \d+\}/g)].map(([, name]) => name).sort()).toEqual(weightTypes.toSorted());
});

describe.each(weightTypes)("%s", (type) => {
  const random = new Random(1);
  const matrices = SHAPES.map(({ rows, columns, start }) => StoredMatrix.random(random, type, rows, columns, start));
  const anyInputs = matrices.map((stored, at) => caseOf(stored, random.rows(SHAPES[at].tokens, stored.columns), true));
  const lossless = matrices.map((stored, at) => caseOf(stored, stored.losslessInputs(random, SHAPES[at].tokens)));
  const widest = anyInputs[anyInputs.length - 1];

  const extremeRows = blocksOf(type, "extreme").map((block) => times(256 / block.values.length, () => block));
  const extreme = new StoredMatrix(type, extremeRows, 256);
  const saturated = (tokens: number) => times(tokens, (token) => times(256, () => (token % 2 ? -127 : 127)));
  const extremes = [1, 2, 9, 17].map((tokens) => caseOf(extreme, saturated(tokens)));
  const embeddings = [1, Math.fround(0.3)].map((scale) => ({
    scale,
    lookups: [...matrices, extreme].map((stored) => lookupOf(stored, scale)),
  }));

  describe.each(targets)("$name", ({ open }) => {
    test("exact mode multiplies ragged slices", () => expectProducts(open(), anyInputs));

    test("default mode loses nothing of inputs that need no rounding", () =>
      expectProducts(open({ exact: false }), lossless));

    test("default mode rounds other inputs by under 0.6%", async () => {
      const actual = (await multiply(open({ exact: false }), widest.inputs, widest.stored)).flat();
      const errors = actual.map((value, index) => value - widest.expected[index]);
      expect(Math.hypot(...errors) / Math.hypot(...widest.expected)).toBeLessThan(0.006);
    });

    test("extreme codes times extreme inputs do not overflow", () => expectProducts(open({ exact: false }), extremes));

    test.each([
      { exact: true, batch: 26, counts: [1, 2, 3, 4, 5, 8, 11, 13] },
      { exact: false, batch: 8, counts: [1, 2, 3, 4, 5, 6, 7] },
    ])("a token's bits are the same in any batch of up to $batch (exact: $exact)", async ({ exact, batch, counts }) => {
      const device = open({ exact });
      const inputs = widest.inputs.slice(0, batch);
      const together = await multiply(device, inputs, widest.stored);
      for (const count of counts) {
        const few = await multiply(device, inputs.slice(-count), widest.stored);
        expectClose(flatten(few), flatten(together.slice(-count)), 0, `${count} tokens`);
      }
    });

    test.skipIf(onCuda)("on an invariant device, a token's bits are the same alone and in a long batch", async () => {
      const device = open({ exact: false, invariant: true });
      const together = await multiply(device, widest.inputs, widest.stored);
      expect(together.length).toBeGreaterThan(24);
      expect(await multiply(device, widest.inputs.slice(-1), widest.stored)).toEqual(together.slice(-1));
    });

    test.each([1, 20])("zeros give zeros, and an input that is not finite spoils none of %d others", async (others) => {
      const { inputs, stored } = widest;
      const odd = [inputs[0].with(40, Number.NaN), inputs[0].map(() => 0), inputs[0].with(7, Infinity)];
      const batch = [...odd, ...inputs.slice(0, others)];
      const [withNan, zeros, withInfinity, ...sound] = await multiply(open({ exact: false }), batch, stored);
      expect([...withNan, ...withInfinity].filter(Number.isFinite)).toEqual([]);
      expect(zeros.filter((value) => value !== 0)).toEqual([]);
      expect(sound.flat().every(Number.isFinite)).toBe(true);
    });

    test.each(embeddings)("embed reads rows times $scale, and zeros for another rank's", async ({ scale, lookups }) => {
      const device = open({ exact: false });
      for (const { stored, tokens, expected, tolerances } of lookups) {
        const output = new Fenced(device, tokens.length, stored.columns);
        device.program.embed(tokens.length, stored.load(device), 100, intsOf(device, tokens), scale, output.view);
        await device.run();
        expectClose(flatten(output.read()), expected, tolerances);
      }
    });
  });
});

describe.each(targets)("$name", ({ open }) => {
  test.each([
    { exact: true, tokens: 19 },
    { exact: false, tokens: 8 },
    { exact: false, tokens: 19 },
  ])("products of $tokens tokens that run together equal each alone (exact: $exact)", async ({ exact, tokens }) => {
    const device = open({ exact });
    const random = new Random(2);
    const inputs = times(2, () => random.rows(tokens, 200));
    const views = inputs.map((rows) => Fenced.of(device, rows).view);
    // Neighbours differ in one thing at a time: nothing, the first column, the width, the input, the type.
    const layouts = [
      { source: 0, columns: 200, start: 0 },
      { source: 0, columns: 200, start: 0 },
      { source: 0, columns: 200, start: 5 },
      { source: 0, columns: 190, start: 5 },
      { source: 1, columns: 190, start: 5 },
      { source: 0, columns: 200, start: 0 },
    ];
    const parts = weightTypes.flatMap((type) =>
      layouts.map(({ source, columns, start }) => {
        const stored = StoredMatrix.random(random, type, random.integer(1, 70), columns, start);
        return { source, stored, output: new Fenced(device, tokens, stored.values.length) };
      }),
    );
    const products = parts.map(({ source, stored, output }) => ({
      input: views[source].columns(0, stored.columns),
      matrix: stored.load(device),
      output: output.view,
    }));
    device.program.matmul(tokens, products);
    await device.run();
    for (const { source, stored, output } of parts) {
      const own = inputs[source].map((input) => input.slice(0, stored.columns));
      expectClose(flatten(output.read()), flatten(await multiply(device, own, stored)), 0, stored.type);
    }
  });
});
