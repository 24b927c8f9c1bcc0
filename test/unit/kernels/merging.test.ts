import { describe, expect, test } from "vitest";
import { expectClose } from "../../support/closeness.ts";
import { targets } from "../../support/kernels/devices.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { dot, largest, sum } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

const UNTOUCHED = -7;

const cosine = (left: number[], right: number[]) =>
  dot(left, right) / Math.sqrt(dot(left, left) * dot(right, right)) || 0;
const bitsOf = (value: number) => new Int32Array(Float32Array.of(value).buffer)[0];

describe.each(targets)("$name", ({ open }) => {
  async function match(keys: number[][], order: number[], chunk: number) {
    const device = open();
    const count = Math.ceil(order.length / 2);
    const matches = intsOf(
      device,
      times(2 * count + 1, () => UNTOUCHED),
    );
    const { view } = Fenced.of(device, keys);
    device.program.matchNeighbours(order.length, view, keys.length, intsOf(device, [-1, ...order]), 1, chunk, matches);
    await device.run();
    matches.download(2 * count + 1);
    expect(matches.ints[2 * count]).toBe(UNTOUCHED);
    return {
      items: times(count, (at) => matches.ints[2 * at]),
      cosines: times(count, (at) => matches.floats[2 * at + 1]),
    };
  }

  test.each([
    { count: 0, width: 3, chunk: 2 },
    { count: 7, width: 3, chunk: 2 },
    { count: 193, width: 64, chunk: 64 },
    { count: 171, width: 21, chunk: 74 },
    { count: 100, width: 70, chunk: 1024 },
  ])("matchNeighbours: %j", async ({ count, width, chunk }) => {
    const random = new Random(count);
    const keys = times(count + 3, () => random.vector(width, random.pick([0.01, 1, 30])));
    const order = random.shuffled(times(keys.length, (row) => row)).slice(0, count);
    const expected = times(Math.ceil(count / 2), (even) => {
      const first = 2 * even - ((2 * even) % chunk);
      const odds = times(chunk / 2, (odd) => first + 2 * odd + 1).filter((item) => item < count);
      const cosines = odds.map((item) => cosine(keys[order[2 * even]], keys[order[item]]));
      return odds.length ? [odds[cosines.indexOf(largest(cosines))], largest(cosines)] : [-1, 0];
    });
    const { items, cosines } = await match(keys, order, chunk);
    expect(items).toEqual(expected.map(([item]) => item));
    expectClose(
      cosines,
      expected.map(([, value]) => value),
      1e-6,
    );
  });

  test("equal cosines go to the lower item, and a zero key has a cosine of 0", async () => {
    const keys = [
      [3, 4],
      [0, 0],
      [-3, -4],
      [4, 3],
    ];
    const { items, cosines } = await match(keys, [0, 2, 1, 3, 2, 3, 0, 3, 0, 2, 3, 1], 8);
    expect(items).toEqual([3, 1, 1, 3, 11, 11]);
    expectClose(cosines, [0.96, 0, 1, 0.96, 0, 0], 1e-6);
  });

  test.each([1, 45, 1500])("mixRows over %d columns", async (width) => {
    const device = open();
    const rows = new Random(width).rows(12, width);
    const mixes = [
      { row: 1, rows: [0, 1, 2], weights: [0.25, 0.5, 0.25] },
      { row: 3, rows: [0], weights: [-2] },
      { row: 4, rows: [], weights: [] },
      ...[11, 9, 7].map((row) => ({ row, rows: [row, row - 1, row], weights: [0.1, 0.7, 0.2] })),
    ];
    // Terms may start on an odd word.
    const words = times(3 * mixes.length + 1, () => -1);
    for (const [at, mix] of mixes.entries()) {
      words.splice(3 * at, 3, mix.row, words.length, mix.rows.length);
      words.push(...mix.rows.flatMap((row, term) => [row, bitsOf(mix.weights[term])]));
    }
    const values = Fenced.of(device, rows);
    device.program.mixRows(0, values.view, rows.length, intsOf(device, [-1]));
    device.program.mixRows(mixes.length, values.view, rows.length, intsOf(device, words));
    await device.run();
    const expected = [...rows];
    for (const mix of mixes) {
      expected[mix.row] = times(width, (at) => sum(mix.rows.map((row, term) => mix.weights[term] * rows[row][at])));
    }
    expectClose(values.read().flat(), expected.flat(), 3e-7);
  });
});
