import { describe, expect, test } from "vitest";
import { expectClose } from "../../support/closeness.ts";
import { vectorTargets } from "../../support/kernels/devices.ts";
import { Fenced, intsOf, wordsOf } from "../../support/kernels/fenced.ts";
import { largest, sum } from "../../support/kernels/formulas.ts";
import { ascending, forecast, ranked } from "../../support/kernels/sparse-formulas.ts";
import { blockScore } from "../../support/kernels/trained-formulas.ts";
import { Random, times } from "../../support/random.ts";

describe.each(vectorTargets)("$name", ({ open }) => {
  test.each([1, 7])("boundRows over %d rows", async (rows) => {
    const device = open();
    const values = new Random(rows).rows(rows, 3 * 37);
    const [least, most] = times(2, () => new Fenced(device, 1, 37, 3));
    device.program.boundRows(rows, Fenced.of(device, values, 3).view, least.view, most.view);
    await device.run();
    const columns = times(3 * 37, (column) => values.map((row) => row[column]));
    expect(least.read()[0]).toEqual(columns.map((column) => Math.min(...column)));
    expect(most.read()[0]).toEqual(columns.map(largest));
  });

  test("chooseLargest among distinct, tied and odd values", async () => {
    const device = open();
    const [random, width] = [new Random(1), 450];
    const odd = [Number.NaN, -Infinity, Infinity, 0, -0, -1];
    const scores = [
      random.vector(width),
      times(width, () => random.integer(-9, 9)),
      times(width, () => random.pick(odd)),
    ];
    const ranges = [
      [0, width, 32],
      [7, 440, 400],
      [3, 20, 17],
      [5, 300, 1],
      [9, 9, 0],
    ];
    const source = times(width, (column) => 1000 - column);
    const cases = scores.flatMap((_, head) =>
      ranges.flatMap((range) => [0, 1].map((later) => [head, ...range, later])),
    );
    const [first, results] = [width, width + 8 * cases.length];
    const jobs = cases.flatMap((job, at) => [
      ...job,
      results + 2 * at * width,
      at % 3 ? 0 : -1,
      results + (2 * at + 1) * width,
    ]);
    const words = intsOf(device, [...source, ...jobs, ...times(2 * cases.length * width, () => -7)]);
    device.program.chooseLargest(cases.length, Fenced.of(device, [scores.flat()], 3).view, words, first);
    await device.run();
    for (const [at, [head, start, end, count, later]] of cases.entries()) {
      const best = ranked(scores[head].slice(start, end), later === 1).slice(0, count);
      const columns = ascending(best).map((place) => start + place);
      const [indices, found] = times(2, (part) => wordsOf(words, results + (2 * at + part) * width, count + 1));
      expect(indices, `job ${at}`).toEqual([...columns, -7]);
      expect(found, `job ${at}`).toEqual([...columns.map((column) => (at % 3 ? source[column] : -7)), -7]);
    }
  });

  test("scoreBlocks in a worked example", async () => {
    const device = open();
    const weights = Fenced.of(device, [[0, 0.05, 0.05, 0.1, 0.3, 0.2, 0.1, 0.05, 0.05, 0.05, 0.03, 0.02]]);
    const scores = new Fenced(device, 1, 6);
    device.program.scoreBlocks(
      1,
      weights.view,
      { stridesPerBlock: 2, stridesPerEntry: 2, pagesPerBlock: 1 },
      scores.view,
    );
    await device.run();
    expectClose(scores.read()[0], [0.15, 0.55, 0.8, 0.25, 0.18, 0.07], 1e-6);
  });

  test.each([
    { stridesPerBlock: 4, stridesPerEntry: 2, pagesPerBlock: 4 },
    { stridesPerBlock: 1, stridesPerEntry: 1, pagesPerBlock: 1 },
    { stridesPerBlock: 2, stridesPerEntry: 5, pagesPerBlock: 3 },
  ])("scoreBlocks with %j, also past the weights' end", async (shape) => {
    const { stridesPerBlock, stridesPerEntry, pagesPerBlock } = shape;
    const [device, random, pages] = [open(), new Random(stridesPerBlock), 61];
    const weights = times(2, () => random.rows(6, 33));
    const unused = times(stridesPerEntry - 1, () => 0);
    const source = Fenced.of(
      device,
      weights.map((row) => row.flatMap((head) => [...unused, ...head])),
      6,
    );
    const scores = new Fenced(device, 2, pages, 2);
    device.program.scoreBlocks(2, source.view, shape, scores.view);
    await device.run();
    const scoresOf = (group: number[][]) =>
      times(pages, (page) =>
        sum(group.map((head) => blockScore(head, Math.floor(page / pagesPerBlock), stridesPerBlock, stridesPerEntry))),
      );
    expectClose(
      scores.read().flat(),
      weights.flatMap((row) => [row.slice(0, 3), row.slice(3)].flatMap(scoresOf)),
      2e-6,
    );
  });

  test.each([2, 16, 21])("poolWeights over pages of %d, in order and to places", async (pageEntries) => {
    const device = open();
    const [random, entries, columns] = [new Random(pageEntries), 75, 40];
    const pages = Math.ceil(entries / pageEntries);
    const weights = times(2, () => random.rows(6, entries));
    const places = [pages, pages - 1].map((count) => random.shuffled(times(columns, (at) => at)).slice(0, count));
    const words = intsOf(device, [-1, 5, pages, 5 + pages, pages - 1, ...places.flat()]);
    const source = Fenced.of(
      device,
      weights.map((row) => row.flat()),
      6,
    ).view;
    const [inOrder, placed] = times(2, () => new Fenced(device, 2, columns, 2));
    device.program.poolWeights(2, source, pageEntries, words, -1, inOrder.view);
    device.program.poolWeights(2, source, pageEntries, words, 1, placed.view);
    await device.run();
    const expected = (pageAt: (unit: number, column: number) => number) =>
      weights.map((heads) =>
        times(2 * columns, (at) => {
          const unit = Math.floor(at / columns);
          const page = pageAt(unit, at % columns);
          const group = heads.slice(3 * unit, 3 * unit + 3);
          return page < 0
            ? 0
            : largest(group.flatMap((head) => head.slice(page * pageEntries, (page + 1) * pageEntries)));
        }),
      );
    expect(inOrder.read()).toEqual(expected((_, column) => (column < pages ? column : -1)));
    expect(placed.read()).toEqual(expected((unit, column) => places[unit].indexOf(column)));
  });

  test.each([
    { rows: 1, widths: [1, 2, 2], channels: [1, 1], units: 2 },
    { rows: 4, widths: [47, 48, 49], channels: [5, 3], units: 1 },
    { rows: 15, widths: [15, 15, 16, 19], channels: [4, 8], units: 2 },
    { rows: 6, widths: [240, 241], channels: [2, 2], units: 1 },
  ] as const)("forecast equals a full evaluation across shifts and new columns: %j", async (shape) => {
    const { rows, widths, channels, units } = shape;
    const device = open();
    const [random, widest] = [new Random(rows), largest(widths)];
    const network = random.vector(10 * channels[0] + channels[1] * (9 * channels[0] + 2), 0.5);
    const weights = Fenced.of(device, [network]).view;
    const ring = times(rows, () => random.rows(units, widest));
    const outputs = new Fenced(device, rows, widest, units);
    for (const [step, width] of widths.entries()) {
      const oldest = (rows - 1 + step) % rows;
      ring[(oldest + rows - 1) % rows] = random.rows(units, widest);
      const history = Fenced.of(
        device,
        ring.map((row) => row.flat()),
        units,
      ).view;
      const before = step === 0 ? 0 : widths[step - 1];
      const spec = {
        rows,
        oldest,
        channels,
        inputScale: 2,
        staleFrom: width > before ? Math.max(before - 2, 0) : width,
      };
      device.program.forecast(units, history.columns(0, width), spec, weights, outputs.view.columns(0, width));
      await device.run();
      const inOrder = <Row>(held: Row[]) => times(rows, (row) => held[(oldest + row) % rows]);
      for (let unit = 0; unit < units; unit++) {
        const input = inOrder(ring).map((row) => row[unit].slice(0, width).map((value) => 2 * value));
        const actual = inOrder(outputs.read()).flatMap((row) => row.slice(unit * widest, unit * widest + width));
        expectClose(actual, forecast(input, network, channels).flat(), 1e-5, `step ${step}`);
      }
    }
  });

  test("forecast writes only what is stale", async () => {
    const device = open();
    const [history, outputs] = [device.floats(8, 3), new Fenced(device, 8, 3)];
    const spec = { rows: 8, oldest: 1, channels: [1, 1], inputScale: 1, staleFrom: 2 } as const;
    device.program.forecast(1, history, spec, device.floats(1, 21), outputs.view);
    await device.run();
    const written = outputs.read().map((row) => row.map((value) => Number(value === 0)).join(""));
    expect(written).toEqual(["111", "111", "111", "001", "001", "001", "111", "111"]);
  });
});
