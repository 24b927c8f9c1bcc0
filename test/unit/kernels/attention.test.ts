import { describe, expect, test } from "vitest";
import { expectClose } from "../../support/closeness.ts";
import {
  ALL_ENTRIES,
  type AttentionCase,
  directoryOf,
  expectedAttention,
  runAttention,
} from "../../support/kernels/attention-case.ts";
import { targets } from "../../support/kernels/devices.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { dot, rotate, toBfloat } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

const POOL_TYPES = ["float32", "bfloat16"] as const;
const RANDOM_CASES = 24;

interface Shape {
  pageEntries: number;
  cacheHeads: number;
  group: number;
  key: [start: number, count: number];
  value: [start: number, count: number];
  /** For each sequence, its new rows and the most earlier entries in any of its heads. */
  sequences: [rows: number, history: number][];
  window: (random: Random) => number;
  logitSize: number;
}

const PLAIN: Shape = {
  pageEntries: 16,
  cacheHeads: 2,
  group: 3,
  key: [0, 64],
  value: [64, 64],
  sequences: [
    [1, 70],
    [21, 50],
  ],
  window: () => ALL_ENTRIES,
  logitSize: 2,
};
const NARROW: Partial<Shape> = { key: [0, 10], value: [10, 6] };
const DEEP: Shape["sequences"] = [
  [1, 700],
  [7, 2200],
];

const NAMED_SHAPES: Record<string, Partial<Shape>> = {
  "grouped heads": {},
  "one entry": { sequences: [[1, 0]] },
  "every count of rows": { ...NARROW, cacheHeads: 1, group: 1, sequences: times(50, (n) => [n + 1, 9]) },
  "a long prefill": { ...NARROW, sequences: [[150, 130]] },
  "split entries": { ...NARROW, sequences: DEEP },
  "split entries with large logits": { ...NARROW, sequences: DEEP, logitSize: 100 },
  "windows that leave splits empty": { ...NARROW, sequences: DEEP, window: (random) => random.pick([0, 3, 2000]) },
  "rows that see nothing": { window: () => 0 },
  "a sliding window": { window: () => 17 },
  "large logits": { logitSize: 100 },
  "a group larger than a block of rows": { ...NARROW, cacheHeads: 1, group: 64 },
  "values that are the start of the keys": { cacheHeads: 1, key: [0, 160], value: [0, 128] },
  "keys that overlap the values": { key: [16, 48], value: [0, 48] },
  "wide heads": { cacheHeads: 1, key: [0, 256], value: [256, 256] },
};

function randomShape(random: Random): Shape {
  const key: Shape["key"] = [random.pick([0, 0, 1, 7]), random.integer(1, 70)];
  const longest = random.pick([1, 40, ALL_ENTRIES, ALL_ENTRIES]);
  return {
    pageEntries: random.pick([1, 2, 3, 7, 16, 33, 64]),
    cacheHeads: random.integer(1, 3),
    group: random.integer(1, 5),
    key,
    value: [random.pick([key[0], key[0] + key[1], random.integer(0, 20)]), random.integer(1, 70)],
    sequences: times(random.integer(1, 3), () => [random.pick([1, 1, 2, 5, 19]), random.pick([0, 20, 130, 400])]),
    window: () => random.integer(1, longest),
    logitSize: random.pick([1, 4, 30]),
  };
}

/** Queries and the scale lose nothing in bfloat16, in base e or 2, so that the tolerance can be tight. */
function caseOf(random: Random, poolType: AttentionCase["poolType"], shape: Shape): AttentionCase {
  const [key, value] = [shape.key, shape.value].map(([start, count]) => ({ start, count }));
  const width = Math.max(key.start + key.count, value.start + value.count) + random.integer(0, 1);
  const scale = Math.fround(Math.LN2 * 2 ** Math.round(Math.log2((4 * shape.logitSize) / Math.sqrt(key.count))));
  const sequences = shape.sequences.map(([rows, history]) => ({
    entries: times(shape.cacheHeads, (head) =>
      random.rows(rows + (head ? random.integer(0, history) : history), width),
    ),
    queries: times(rows, () => times(shape.cacheHeads * shape.group, () => random.vector(key.count).map(toBfloat))),
    windows: times(rows, () => shape.window(random)),
  }));
  return { poolType, pageEntries: shape.pageEntries, key, value, scale, sequences };
}

const shapes = [
  ...Object.entries(NAMED_SHAPES).map(([name, shape]) => ({ name, shape: { ...PLAIN, ...shape } })),
  ...times(RANDOM_CASES, (seed) => ({ name: `random shape ${seed}`, shape: randomShape(new Random(seed)) })),
];

describe.each(POOL_TYPES)("a %s pool", (poolType) => {
  test.each(shapes)("$name", async ({ shape }) => {
    const attention = caseOf(new Random(1), poolType, shape);
    const expected = expectedAttention(attention).flat();
    // Values are at most 1. Over a bfloat16 pool the softmax weights may be rounded too.
    const tolerance = 2e-6 * (1 + shape.logitSize) + (poolType === "bfloat16" ? 2 ** -8 : 0);
    for (const { name, open } of targets) {
      expectClose((await runAttention(open(), attention)).flat(), expected, tolerance, name);
    }
  });

  describe.each(targets)("$name", ({ open }) => {
    test("a sequence's bits depend on neither the batch, the page size nor the threads", async () => {
      const attention = caseOf(new Random(2), poolType, { ...PLAIN, ...NARROW, sequences: [[30, 9], ...DEEP] });
      const alone: number[][] = [];
      for (const sequence of attention.sequences) {
        alone.push(
          ...(await runAttention(open({ threads: 1 }), { ...attention, pageEntries: 5, sequences: [sequence] })),
        );
      }
      expectClose((await runAttention(open(), attention)).flat(), alone.flat(), 0);
    });

    test("entries are stored as the nearest value, ties to even", async () => {
      const entry = [1 + 2 ** -8, 1 + 3 * 2 ** -8, -1 - 2 ** -8 - 2 ** -20, 2 - 2 ** -10, 1e30, 0].map(Math.fround);
      const sequences = [{ entries: [[entry]], queries: [[[0]]], windows: [1] }];
      const columns = { key: { start: 0, count: 1 }, value: { start: 0, count: entry.length } };
      const [stored] = await runAttention(open(), { poolType, pageEntries: 4, scale: 1, sequences, ...columns });
      expect(stored).toEqual(poolType === "bfloat16" ? entry.map(toBfloat) : entry);
    });

    test("a NaN is stored as a NaN, whatever its bits", async () => {
      const device = open();
      const bits = Uint32Array.of(0, 0x7fc00000, 0xffc00000, 0x7fffffff, 0xffffffff, 0x7f800001);
      const entry = device.constant(new Float32Array(bits.buffer));
      const cache = { pool: device.pagePool(poolType, 1, 1, 6), first: 0, count: 1 };
      const directory = directoryOf(device, [{ lists: [{ pages: [0], length: 1 }], windows: [1] }]);
      const output = new Fenced(device, 1, 5);
      const columns = { key: { start: 0, count: 1 }, value: { start: 1, count: 5 } };
      const queries = entry.columns(0, 1);
      device.program.append(1, entry, directory, cache);
      device.program.attend(1, directory, { queries, output: output.view, cache, scale: 1, ...columns });
      await device.run();
      expect(output.read()[0]).toEqual(times(5, () => Number.NaN));
    });

    test.each([
      [1, 20],
      [1, 700],
      [7, 20],
      [7, 2200],
    ])("a NaN query shows in its own head alone (%d rows after %d entries)", async (rows, history) => {
      const shape: Shape = { ...PLAIN, ...NARROW, cacheHeads: 1, sequences: [[rows, history]] };
      const attention = caseOf(new Random(3), poolType, shape);
      attention.sequences[0].queries[0][0][0] = Number.NaN;
      const output = (await runAttention(open(), attention)).flat();
      expect(output.map(Number.isNaN)).toEqual(output.map((_, index) => index < attention.value.count));
    });
  });
});

// Latent attention as in "Hardware-Efficient Attention for Fast Decoding": an entry is the latent, then a rotary key.
test.each(targets)("a worked example of absorbed latent attention on $name", async ({ open }) => {
  const latents = [
    [1, 0],
    [0, 1],
    [1, 1],
  ];
  const rotary = (position: number) => rotate([1, 0], [position], false);
  const entries = [latents.map((latent, position) => [...latent, ...rotary(position)])];
  // The query (1, -1) through the key projection [[1, 2], [0, 1]].
  const absorbed = [1, 1];
  const [mixed] = await runAttention(open(), {
    poolType: "float32",
    pageEntries: 2,
    key: { start: 0, count: 4 },
    value: { start: 0, count: 2 },
    scale: 0.5,
    sequences: [{ entries, queries: [[[...absorbed, ...rotary(2)]]], windows: [ALL_ENTRIES] }],
  });
  expectClose(mixed, [0.729338, 0.832221], 1e-6);
  expectClose([dot([1, 1], mixed), dot([2, 0], mixed)], [1.56156, 1.458677], 2e-6);
});
