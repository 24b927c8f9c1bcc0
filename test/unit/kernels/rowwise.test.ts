import { describe, expect, test } from "vitest";
import { expectClose } from "../../support/closeness.ts";
import { targets } from "../../support/kernels/devices.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { gelu, layerNorm, rmsNorm, rotate, sigmoid, silu } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

// The last is large enough to be shared among threads.
const SHAPES = [
  { rows: 1, heads: 1, width: 1 },
  { rows: 2, heads: 3, width: 7 },
  { rows: 3, heads: 1, width: 16 },
  { rows: 5, heads: 2, width: 33 },
  { rows: 41, heads: 2, width: 131 },
];

const byHead = (row: number[], width: number) =>
  times(row.length / width, (n) => row.slice(n * width, (n + 1) * width));
const relative = (values: number[], share: number) => values.map((value) => share * Math.abs(value) + 1e-30);

describe.each(targets)("$name", ({ open }) => {
  describe.each(SHAPES)("$rows rows of $heads heads of $width", ({ rows, heads, width }) => {
    const random = new Random(width);
    const [first, second] = times(2, () => random.rows(rows, heads * width, 4));
    const vector = random.vector(width);

    test("copy, also of one head into all", async () => {
      const device = open();
      const [copied, repeated] = times(2, () => new Fenced(device, rows, width, heads));
      device.program.copy(rows, Fenced.of(device, first, heads).view, copied.view);
      device.program.copy(rows, device.constant(Float32Array.from(vector)).repeatHeads(heads), repeated.view);
      await device.run();
      expectClose(copied.read().flat(), first.flat(), 0);
      expectClose(repeated.read().flat(), times(rows * heads, () => vector).flat(), 0);
    });

    test("gatherRows", async () => {
      const device = open();
      const indices = times(rows + 3, () => random.integer(0, rows - 1));
      const target = new Fenced(device, rows + 1, heads * width);
      device.program.gatherRows(rows + 1, Fenced.of(device, first).view, rows, intsOf(device, indices), 2, target.view);
      await device.run();
      const expected = indices.slice(2).flatMap((index) => first[index]);
      expectClose(target.read().flat(), expected, 0);
    });

    test("add", async () => {
      const device = open();
      const target = Fenced.of(device, second, heads);
      device.program.add(rows, Fenced.of(device, first, heads).view, target.view);
      await device.run();
      const expected = first.flatMap((row, at) => row.map((value, column) => Math.fround(value + second[at][column])));
      expectClose(target.read().flat(), expected, 0);
    });

    test("multiply, by each value and by one factor per head", async () => {
      const device = open();
      const factors = first.map((row) => row.slice(0, heads));
      const [byValue, perHead] = times(2, () => Fenced.of(device, second, heads));
      device.program.multiply(rows, Fenced.of(device, first, heads).view, byValue.view);
      device.program.multiply(rows, Fenced.of(device, factors, heads).view, perHead.view);
      await device.run();
      const products = (factorOf: (row: number, column: number) => number) =>
        second.flatMap((row, at) => row.map((value, column) => Math.fround(value * factorOf(at, column))));
      expectClose(
        byValue.read().flat(),
        products((row, column) => first[row][column]),
        0,
      );
      expectClose(
        perHead.read().flat(),
        products((row, column) => factors[row][Math.floor(column / width)]),
        0,
      );
    });

    test.each([0, 100])("layerNorm of values around %d, also in place", async (mean) => {
      const device = open();
      const values = first.map((row) => row.map((value) => Math.fround(mean + value)));
      const [source, target] = [Fenced.of(device, values, heads), new Fenced(device, rows, width, heads)];
      const offsets = second[0].slice(0, width);
      const [gain, bias] = [vector, offsets].map((own) => device.constant(Float32Array.from(own)).repeatHeads(heads));
      for (const { view } of [target, source]) device.program.layerNorm(rows, source.view, gain, bias, 0.01, view);
      await device.run();
      const expected = values.flatMap((row) =>
        byHead(row, width).flatMap((head) => layerNorm(head, vector, offsets, 0.01)),
      );
      for (const result of [target, source]) expectClose(result.read().flat(), expected, 1e-6 + 2e-7 * mean);
    });

    test.each([0, 1e-3, 1, 1e6])("rmsNorm of values of size %d, also in place", async (size) => {
      const device = open();
      const values = random.rows(rows, heads * width, size);
      const source = Fenced.of(device, values, heads);
      const target = new Fenced(device, rows, width, heads);
      const gain = device.constant(Float32Array.from(vector)).repeatHeads(heads);
      device.program.rmsNorm(rows, source.view, gain, 1e-5, target.view);
      device.program.rmsNorm(rows, source.view, gain, 1e-5, source.view);
      await device.run();
      const expected = values.flatMap((row) => byHead(row, width).flatMap((head) => rmsNorm(head, vector, 1e-5)));
      for (const result of [target, source]) expectClose(result.read().flat(), expected, relative(expected, 1e-6));
    });

    describe.each(["silu", "gelu", "sigmoid"] as const)("%s", (activation) => {
      const formula = { silu, gelu, sigmoid }[activation];

      test("activate", async () => {
        const device = open();
        const target = Fenced.of(device, first, heads);
        device.program.activate(rows, activation, target.view);
        await device.run();
        const expected = first.flat().map(formula);
        expectClose(target.read().flat(), expected, relative(expected, 1e-5));
      });

      test.each([4, 200, 1e6])("gate with values of size %d", async (size) => {
        const device = open();
        const gates = random.rows(rows, heads * width, size);
        const target = Fenced.of(device, second, heads);
        device.program.gate(rows, activation, Fenced.of(device, gates, heads).view, target.view);
        await device.run();
        const expected = gates.flatMap((row, at) => row.map((gate, column) => formula(gate) * second[at][column]));
        // Far below zero, 1 + tanh cancels in the formula itself.
        const floor = activation === "gelu" ? 1e-13 : 0;
        expectClose(
          target.read().flat(),
          expected,
          relative(expected, 1e-5).map((share) => share + floor),
        );
      });
    });

    test.each([
      { interleaved: false, tables: 1, amplitude: 1 },
      { interleaved: true, tables: 1, amplitude: 1.375 },
      { interleaved: false, tables: heads, amplitude: 0.7 },
      { interleaved: true, tables: 2 * heads, amplitude: 1 },
    ])("rotaryTable and rotate with %j", async ({ interleaved, tables, amplitude }) => {
      const device = open();
      const frequencies = times(tables, (head) =>
        times(width, (pair) => Math.fround(1e4 ** (-pair / width) / (head + 1))),
      );
      const positions = times(rows, (row) => (row % 2 ? row - 1 : random.integer(0, 1_000_000)));
      const values = random.rows(rows, 2 * heads * 2 * width);
      const table = new Fenced(device, rows, 2 * width, tables);
      const target = Fenced.of(device, values, 2 * heads);
      const stored = Fenced.of(device, [frequencies.flat()], tables).view;
      device.program.rotaryTable(rows, intsOf(device, positions), stored, amplitude, table.view);
      device.program.rotate(rows, table.view, interleaved, target.view);
      await device.run();
      // Transformers rounds the angle to float32, and models are trained that way.
      const angles = positions.map((position) =>
        frequencies.map((own) => own.map((one) => Math.fround(position * one))),
      );
      const amplified = (plain: number[]) => plain.map((value) => amplitude * value);
      const waves = angles.flat().flatMap((own) => [...own.map(Math.cos), ...own.map(Math.sin)]);
      expectClose(table.read().flat(), amplified(waves), 3e-7);
      const turned = values.map((row, at) =>
        byHead(row, 2 * width).map((one, head) =>
          rotate(one, angles[at][Math.floor((head * tables) / (2 * heads))], interleaved),
        ),
      );
      expectClose(target.read().flat(), amplified(turned.flat(2)), 7e-7);
    });
  });

  test.each(["silu", "gelu"] as const)("NaN passes through %s and rmsNorm", async (activation) => {
    const device = open();
    const source = Fenced.of(device, [[1, Number.NaN, 3]]).view;
    const [gated, normed] = times(2, () => Fenced.of(device, [[1, 1, 1]]));
    device.program.rmsNorm(1, source, gated.view, 1e-5, normed.view);
    device.program.gate(1, activation, source, gated.view);
    await device.run();
    expect(gated.read()[0].map(Number.isNaN)).toEqual([false, true, false]);
    expect(normed.read()[0].map(Number.isNaN)).toEqual([true, true, true]);
  });
});
