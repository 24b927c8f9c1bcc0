import { describe, expect, test } from "vitest";
import type { Device } from "../../../kernels/device.ts";
import type { SparseRule } from "../../../kernels/program.ts";
import { expectClose } from "../../support/closeness.ts";
import { StalePool } from "../../support/kernels/attention-case.ts";
import { anyTarget, vectorTargets } from "../../support/kernels/devices.ts";
import { directoryOf } from "../../support/kernels/directory.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { dot, POOL_TYPES, storedIn } from "../../support/kernels/formulas.ts";
import { type Sparsified, topK, topTheta } from "../../support/kernels/sparse-formulas.ts";
import { Random, times } from "../../support/random.ts";

const finite = (values: number[]) => values.map((value) => (value === -Infinity ? -1e9 : value));
const inPairs = (heads: number[][]) => times(heads.length / 2, (row) => [...heads[2 * row], ...heads[2 * row + 1]]);

/** Distinct, tied, partly hidden, nearly all hidden, all equal and all hidden. */
function logitsOf(width: number): number[][] {
  const random = new Random(width);
  const hiding = (share: number) => random.vector(width, 6).map((logit) => (random.next() < share ? -Infinity : logit));
  return [
    hiding(0),
    times(width, () => random.integer(-3, 3)),
    hiding(0.5),
    hiding(0.98),
    times(width, () => 2),
    hiding(1),
  ];
}

async function expectSparsified(device: Device, heads: number[][], rule: SparseRule, expected: Sparsified[]) {
  const [logits, statistics] = [Fenced.of(device, inPairs(heads), 2), new Fenced(device, heads.length / 2, 6, 2)];
  device.program.sparsify(heads.length / 2, logits.view, rule, statistics.view);
  await device.run();
  for (const [part, actual] of [["weights", logits] as const, ["statistics", statistics] as const]) {
    const wanted = finite(expected.flatMap((head) => head[part]));
    const tolerances = wanted.map((value) => 1e-5 * Math.abs(value) + (part === "weights" ? 0 : 1e-6));
    expectClose(finite(actual.read().flat()), wanted, tolerances, part);
  }
}

describe.each(vectorTargets)("$name", ({ open }) => {
  test.each([
    [1, 1],
    [37, 1],
    [37, 36],
    [700, 24],
  ])("top-k of %d logits keeps %d", async (width, k) => {
    const heads = logitsOf(width);
    await expectSparsified(
      open(),
      heads,
      { kind: "top-k", k },
      heads.map((logits) => topK(logits, k)),
    );
  });

  test.each([
    ["pre", "none", [4, 1, -Infinity, 9, 2, 0]],
    ["pre", "exact", [-Infinity, 3, 0, 1, 1, 0]],
    ["pre", "exp-threshold", [4, 5, 1, -9, 2, -Infinity]],
    ["pre", "offline", [-9, 1, 2, 3, 4, 5]],
    ["post", "none", [-5, -5, -Infinity, 0, -3, -4]],
  ] as const)("%s thresholds with the dropped mass %s", async (kind, dropped, thetas) => {
    const device = open();
    const [heads, rule] = [logitsOf(150), { kind, dropped, gamma: 0.05 }];
    const pairs = thetas.map((theta, head) => [theta, head + 0.5]);
    const expected = heads.map((logits, head) => topTheta(logits, pairs[head], rule));
    await expectSparsified(device, heads, { ...rule, thresholds: Fenced.of(device, inPairs(pairs), 2).view }, expected);
  });

  test("a NaN spoils its own head alone", async () => {
    const device = open();
    const logits = Fenced.of(device, [[1, Number.NaN, 0, 1, 2, 0]], 2);
    device.program.sparsify(1, logits.view, { kind: "top-k", k: 1 }, device.floats(1, 12).splitHeads(2));
    await device.run();
    expect(logits.read()).toEqual([[...times(3, () => Number.NaN), 0, 1, 0]]);
  });

  describe.each(POOL_TYPES)("mixValues from a %s pool", (type) => {
    test.each([
      { start: 32, count: 96, pageEntries: 16, lengths: [20, 0] },
      { start: 3, count: 37, pageEntries: 1, lengths: [190, 9] },
    ])("%j never reads a value with no weight", async ({ start, count, pageEntries, lengths }) => {
      const device = open({ exact: false });
      const [random, width] = [new Random(count), 180];
      const unread = (entry: number) => entry % 7 === 3 || entry >= width;
      const lists = lengths.map((length) =>
        times(length, (entry) => random.vector(start + count + 2).map((value) => (unread(entry) ? Number.NaN : value))),
      );
      const pool = new StalePool(device, type, pageEntries, lists, start + count + 2);
      const directory = directoryOf(device, [{ lists: lists.map((list) => pool.place(list)), windows: [1, 1] }]);
      const weights = times(2, (row) =>
        random
          .rows(4, width)
          .map((head) => head.map((weight, at) => (unread(at) || random.next() < 0.8 * row ? 0 : weight))),
      );
      const source = Fenced.of(
        device,
        weights.map((row) => row.flat()),
        4,
      ).view;
      const output = new Fenced(device, 2, count, 4);
      const values = { cache: { pool: pool.pool, first: 0, count: 2 }, columns: { start, count } };
      device.program.mixValues(2, directory, source, values, output.view);
      await device.run();
      const stored = lists.map((list) =>
        list.map((entry, at) => (unread(at) ? entry.map(() => 0) : storedIn(type, entry))),
      );
      const expected = weights.flat().flatMap((head, at) =>
        times(count, (column) =>
          dot(
            stored[(at >> 1) % 2].slice(0, width).map((entry) => entry[start + column]),
            head,
          ),
        ),
      );
      expectClose(output.read().flat(), expected, 2e-5);
    });
  });
});

describe("worked examples", () => {
  async function attendSparsely(device: Device, scores: number[], values: number[], rule: SparseRule) {
    const entries = values.map((value) => [value]);
    const pool = new StalePool(device, "float32", 2, [entries], 1);
    const directory = directoryOf(device, [{ lists: [pool.place(entries)], windows: [1] }]);
    const [logits, statistics, output] = [
      Fenced.of(device, [scores]),
      new Fenced(device, 1, 6),
      new Fenced(device, 1, 1),
    ];
    const cached = { cache: { pool: pool.pool, first: 0, count: 1 }, columns: { start: 0, count: 1 } };
    device.program.sparsify(1, logits.view, rule, statistics.view);
    device.program.mixValues(1, directory, logits.view, cached, output.view);
    await device.run();
    const [kept, dropped] = statistics.read()[0].map(Math.exp);
    return { output: kept * output.read()[0][0], dropped };
  }

  test.each([
    [2, 25.378828],
    [3, 30.597078],
    [5, 29.13044],
  ])("top-%d gives %d", async (k, expected) => {
    const { output } = await attendSparsely(anyTarget.open(), [1, 3, 0, 2, 2], [10, 20, 30, 40, 50], {
      kind: "top-k",
      k,
    });
    expect(output).toBeCloseTo(expected, 4);
  });

  test.each([
    ["none", 1.268941, 1.268941],
    ["exact", 1.11768, 1.415687],
    ["exp-threshold", 1.248575, 1.2887],
  ] as const)("Top-Theta with %s gives %d, and %d with the values' mean", async (dropped, plain, compensated) => {
    const device = anyTarget.open();
    const rule = { kind: "pre", thresholds: device.constant(Float32Array.of(0.5, 0)), dropped, gamma: 0.05 } as const;
    const found = await attendSparsely(device, [2, 1, 0, -1], [1, 2, 3, 4], rule);
    expectClose([found.output, found.output + 2.5 * found.dropped], [plain, compensated], 2e-6);
  });
});
