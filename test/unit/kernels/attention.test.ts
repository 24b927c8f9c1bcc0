import { describe, expect, test } from "vitest";
import { expectClose } from "../../support/closeness.ts";
import {
  type AttentionCase,
  expectAttention,
  expectedAttention,
  runAttention,
} from "../../support/kernels/attention-case.ts";
import { caseOf, MODES, PLAIN, randomShape, type Shape, toleranceOf } from "../../support/kernels/attention-shapes.ts";
import { anyTarget, targets } from "../../support/kernels/devices.ts";
import { ALL_ENTRIES, directoryOf } from "../../support/kernels/directory.ts";
import { Fenced } from "../../support/kernels/fenced.ts";
import { dot, rotate } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

const RANDOM_CASES = 24;

const NARROW: Partial<Shape> = { keys: [[0, 10]], value: [10, 6] };
const DEEP: Shape["sequences"] = [
  [1, 700],
  [7, 2200],
];
const SHARED_KEY: Partial<Shape> = { value: [0, 64], sharedKey: { lists: 1, pageEntries: 16, columns: [0, 32] } };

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
  "values that are the start of the keys": { cacheHeads: 1, keys: [[0, 160]], value: [0, 128] },
  "keys that overlap the values": { keys: [[16, 48]], value: [0, 48] },
  "wide heads": { cacheHeads: 1, keys: [[0, 256]], value: [256, 256] },
  "the widths of DeepSeek's latent": {
    cacheHeads: 1,
    group: 18,
    sequences: [
      [1, 70],
      [4, 3],
    ],
    keys: [[0, 576]],
    value: [0, 512],
  },
  "the widest values": { cacheHeads: 1, group: 2, sequences: [[2, 40]], keys: [[600, 24]], value: [0, 600] },
  "two key parts side by side": {
    cacheHeads: 1,
    keys: [
      [0, 128],
      [128, 32],
    ],
    value: [0, 128],
  },
  "two key parts apart": {
    keys: [
      [0, 32],
      [64, 32],
    ],
    value: [0, 64],
  },
  "two key parts of odd widths": {
    keys: [
      [20, 7],
      [1, 13],
    ],
    value: [0, 19],
  },
  "a key part that all heads share": SHARED_KEY,
  "keys that are all in another pool": { ...SHARED_KEY, keys: [] },
  "a key part that pairs of heads share, in pages of another size": {
    ...NARROW,
    cacheHeads: 4,
    sharedKey: { lists: 2, pageEntries: 5, columns: [1, 6] },
  },
  "a shared key part and split entries": { ...SHARED_KEY, ...NARROW, sequences: DEEP },
  "a directory that leaves rows out": {
    sequences: [
      [1, 300, 2],
      [21, 50, 1],
      [2, 9, 17],
    ],
  },
  "rows that are not stored": { ...SHARED_KEY, isStored: (row) => row % 3 === 1 },
  "unstored rows in a window": { isStored: (row) => row % 2 === 0, window: () => 5 },
  "unstored rows before the first entry": {
    sequences: [
      [1, 0],
      [3, 0],
      [21, 0],
    ],
    isStored: (row) => row % 4 === 3,
  },
};

const shapes = [
  ...Object.entries(NAMED_SHAPES).map(([name, shape]) => ({ name, shape: { ...PLAIN, ...shape } })),
  ...times(RANDOM_CASES, (seed) => ({ name: `random shape ${seed}`, shape: randomShape(new Random(seed)) })),
];

describe.each(MODES)("a $poolType pool (exact: $exact)", (mode) => {
  const { exact, poolType } = mode;

  async function expectOnAllTargets(attention: AttentionCase, tolerance: number): Promise<void> {
    const expected = expectedAttention(attention);
    for (const { name, open } of targets) {
      expectAttention(await runAttention(open({ exact }), attention), expected, tolerance, name);
    }
  }

  test.each(shapes)("$name", ({ shape }) =>
    expectOnAllTargets(caseOf(new Random(1), mode, shape), toleranceOf(exact, shape.logitSize)),
  );

  // Equal weights need no rounding, so one entry too many or too few shows in any mode.
  test("a zero query averages just the entries that it sees", () => {
    const window = (random: Random) => random.pick([300, 1500, ALL_ENTRIES]);
    const attention = caseOf(new Random(4), mode, { ...PLAIN, ...NARROW, sequences: [[40, 600], ...DEEP], window });
    for (const query of attention.sequences.flatMap(({ queries }) => queries.flat())) query.fill(0);
    return expectOnAllTargets(attention, toleranceOf(true, 0));
  });

  // What lets a verified draft give the very tokens that decoding would.
  test("a token has the same bits alone and in a query of up to 8 tokens", async () => {
    for (const [group, history] of [
      [1, 20],
      [4, 20],
      [1, 1100],
      [16, 1100],
    ]) {
      const shape: Shape = { ...PLAIN, ...NARROW, cacheHeads: 1, group, sequences: [[8, history]] };
      const attention = caseOf(new Random(5), mode, shape);
      const [{ entries, queries, windows }] = attention.sequences;
      const tokens = (first: number, end: number) => ({
        entries: [[entries[0][0].slice(0, history + end)]],
        queries: queries.slice(first, end),
        windows: windows.slice(first, end),
      });
      for (const { name, open } of targets) {
        const device = open({ exact });
        const run = async (first: number, end: number) =>
          (await runAttention(device, { ...attention, sequences: [tokens(first, end)] })).output.flat();
        const alone: number[] = [];
        for (let count = 1; count <= 8; count++) {
          alone.push(...(await run(count - 1, count)));
          expectClose(await run(0, count), alone, 0, `${name}, ${count} tokens of ${group} heads after ${history}`);
        }
      }
    }
  });

  describe.each(targets)("$name", ({ open }) => {
    test("a sequence's bits depend on neither the batch, the page size nor the threads", async () => {
      const sequences: Shape["sequences"] = exact ? [[30, 9], ...DEEP] : DEEP;
      const attention = caseOf(new Random(2), mode, { ...PLAIN, ...NARROW, sequences });
      const alone: number[][] = [];
      for (const sequence of attention.sequences) {
        const own = { ...attention, pageEntries: [5], sequences: [sequence] };
        alone.push(...(await runAttention(open({ exact, threads: 1 }), own)).output);
      }
      expectClose((await runAttention(open({ exact }), attention)).output.flat(), alone.flat(), 0);
    });

    test("a NaN value gives a NaN, whatever its bits", async () => {
      const device = open({ exact });
      const bits = Uint32Array.of(0, 0x7fc00000, 0xffc00000, 0x7fffffff, 0xffffffff, 0x7f800001);
      const entry = device.constant(new Float32Array(bits.buffer));
      const cache = { pool: device.pagePool(poolType, 1, 1, 6), first: 0, count: 1 };
      const directory = directoryOf(device, [{ lists: [{ pages: [0], length: 1 }], windows: [1] }]);
      const output = new Fenced(device, 1, 5);
      const keys = [{ cache, columns: { start: 0, count: 1 }, queries: entry.columns(0, 1) }];
      const values = { cache, columns: { start: 1, count: 5 } };
      device.program.append(1, entry, directory, cache);
      device.program.attend(1, directory, { keys, values, scale: 1, output: output.view });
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
      const attention = caseOf(new Random(3), mode, shape);
      attention.sequences[0].queries[0][0][0] = Number.NaN;
      const output = (await runAttention(open({ exact }), attention)).output.flat();
      expect(output.map(Number.isNaN)).toEqual(output.map((_, index) => index < attention.value.count));
    });
  });
});

test("a context of more splits than a GPU keeps", async () => {
  const mode = { exact: false, poolType: "bfloat16" } as const;
  const narrowest: Partial<Shape> = { keys: [[0, 2]], value: [0, 2], cacheHeads: 1, group: 1, logitSize: 100 };
  const attention = caseOf(new Random(6), mode, { ...PLAIN, ...narrowest, sequences: [[1, 16_500]] });
  const actual = await runAttention(anyTarget.open({ exact: false }), attention);
  expectAttention(actual, expectedAttention(attention), toleranceOf(false, 100));
});

// Latent attention as in "Hardware-Efficient Attention for Fast Decoding": an entry is the latent, then a rotary key.
test.each(targets)("a worked example of absorbed latent attention on $name", async ({ open }) => {
  const latents = [
    [1, 0],
    [0, 1],
    [1, 1],
  ];
  const rotary = (position: number) => rotate([1, 0], [position], false);
  const entries = [[latents.map((latent, position) => [...latent, ...rotary(position)])]];
  // The query (1, -1) through the key projection [[1, 2], [0, 1]].
  const absorbed = [1, 1];
  const { output } = await runAttention(open(), {
    poolType: "float32",
    pageEntries: [2],
    keys: [
      { pool: 0, start: 0, count: 2 },
      { pool: 0, start: 2, count: 2 },
    ],
    value: { start: 0, count: 2 },
    scale: 0.5,
    sequences: [{ entries, queries: [[[...absorbed, ...rotary(2)]]], windows: [ALL_ENTRIES] }],
  });
  const [mixed] = output;
  expectClose(mixed, [0.729338, 0.832221], 1e-6);
  expectClose([dot([1, 1], mixed), dot([2, 0], mixed)], [1.56156, 1.458677], 2e-6);
});
