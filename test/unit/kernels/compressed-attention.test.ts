// Attention over merged entries, which have a bias, and over int8 ones.
import { describe, expect, test } from "vitest";
import { entryBytes } from "../../../common/model/entry-bytes.ts";
import { View } from "../../../kernels/view.ts";
import { expectClose } from "../../support/closeness.ts";
import {
  type AttentionCase,
  expectAttention,
  expectedAttention,
  runAttention,
} from "../../support/kernels/attention-case.ts";
import { caseOf, MODES, PLAIN, type Shape, toleranceOf } from "../../support/kernels/attention-shapes.ts";
import { anyTarget, targets } from "../../support/kernels/devices.ts";
import { ALL_ENTRIES } from "../../support/kernels/directory.ts";
import { Fenced, intsOf } from "../../support/kernels/fenced.ts";
import { POOL_TYPES } from "../../support/kernels/formulas.ts";
import { Random, times } from "../../support/random.ts";

const NARROW: Shape = { ...PLAIN, keys: [[0, 10]], value: [10, 6] };
/** The other tests of attention show that threads change nothing. */
const forms = targets.filter(({ name }) => !name.endsWith(" x1"));

async function expectOnAllForms(attention: AttentionCase, exact: boolean, tolerance: number): Promise<void> {
  const expected = expectedAttention(attention);
  for (const { name, open } of forms) {
    expectAttention(await runAttention(open({ exact }), attention), expected, tolerance, name);
  }
}

function withBiases(random: Random, attention: AttentionCase): AttentionCase {
  for (const sequence of attention.sequences) {
    sequence.biases = sequence.entries[0].map(({ length }, head) =>
      random.vector(head ? length : Math.floor(0.7 * length), 4),
    );
  }
  return attention;
}

describe.each(MODES)("biases in a $poolType pool (exact: $exact)", (mode) => {
  test.each<[string, Partial<Shape>]>([
    ["decoding and prefill", {}],
    ["split entries", { cacheHeads: 1, sequences: [[1, 900]] }],
    ["a window, and small pages", { pageEntries: 3, window: () => 29 }],
    ["wide values", { cacheHeads: 1, value: [0, 272], sequences: [[2, 50]] }],
  ])("%s", (_, shape) => {
    const random = new Random(1);
    const attention = withBiases(random, caseOf(random, mode, { ...NARROW, ...shape }));
    return expectOnAllForms(attention, mode.exact, toleranceOf(mode.exact, 6));
  });
});

test("an entry with a bias of ln 3 stands for three equal ones", async () => {
  const [merged, other] = [
    [0.5, 1],
    [-1, 2],
  ];
  const outputOf = async (list: number[][], biases?: number[][]) => {
    const sequences = [{ entries: [[list]], biases, queries: [[[1.5]]], windows: [ALL_ENTRIES] }];
    const columns = { keys: [{ pool: 0, start: 0, count: 1 }], value: { start: 1, count: 1 } };
    return (
      await runAttention(anyTarget.open(), { poolType: "float32", pageEntries: [2], ...columns, scale: 0.5, sequences })
    ).output[0];
  };
  expectClose(await outputOf([merged, other], [[Math.log(3)]]), await outputOf([merged, merged, merged, other]), 1e-6);
});

describe.each([true, false])("an int8 pool (exact: %s)", (exact) => {
  // Outside the exact mode, a byte times its scale may be rounded to bfloat16.
  const tolerance = toleranceOf(exact, 6) + (exact ? 0 : 2 ** -6);

  test.each<[string, Partial<Shape>]>([
    ["grouped heads", {}],
    ["split entries", { ...NARROW, cacheHeads: 1, sequences: [[1, 600]] }],
    ["columns that straddle scales", { keys: [[27, 41]], value: [5, 70], pageEntries: 7, cacheHeads: 1 }],
    [
      "whole scales in two pools",
      { value: [32, 96], sequences: [[2, 70]], sharedKey: { lists: 1, pageEntries: 5, columns: [32, 32] } },
    ],
    ["a key part in a pool of its own", { value: [0, 64], sharedKey: { lists: 1, pageEntries: 5, columns: [33, 9] } }],
  ])("%s", (_, shape) => {
    const random = new Random(2);
    const attention = withBiases(random, caseOf(random, { exact, poolType: "int8" }, { ...PLAIN, ...shape }));
    return expectOnAllForms(attention, exact, tolerance);
  });

  test.each([Number.NaN, Infinity, -Infinity])("%d in a key or a value is not lost", async (spoilt) => {
    for (const column of [3, 40]) {
      const shape: Shape = {
        ...PLAIN,
        keys: [[0, 32]],
        value: [32, 32],
        cacheHeads: 1,
        sequences: [
          [1, 2],
          [9, 2],
        ],
      };
      const attention = caseOf(new Random(3), { exact, poolType: "int8" }, shape);
      for (const { entries } of attention.sequences) entries[0][0][1][column] = spoilt;
      for (const { name, open } of forms) {
        const { output } = await runAttention(open({ exact }), attention);
        expect(output.flat().filter(Number.isFinite), name).toEqual([]);
      }
    }
  });
});

test.each(forms)("int8 entries keep their largest value at every scale on $name", async ({ open }) => {
  const device = open();
  // Every way for the scale to round, then sizes whose scale is 0 or nearly.
  const sizes = [...times(1024, (step) => 127 * (1 + step / 1024)), 0, 1e-40, 1e-37, 127.1 * 2 ** -126, 1e38];
  const values = Fenced.of(
    device,
    sizes.map((size) => [-size, size / 3]),
  );
  const pool = device.pagePool("int8", sizes.length, 1, 2);
  const slots = intsOf(
    device,
    times(sizes.length, (slot) => slot),
  );
  const storeAndRead = async () => {
    device.program.writeSlots(sizes.length, values.view, slots, 0, pool);
    device.program.readSlots(sizes.length, pool, slots, 0, values.view);
    await device.run();
    return values.read().flat();
  };
  const first = await storeAndRead();
  const originals = sizes.flatMap((size) => [-size, size / 3]);
  expectClose(
    first,
    originals,
    sizes.flatMap((size) => times(2, () => (size < 1e-36 ? size : size / 252))),
  );
  expect(await storeAndRead()).toEqual(first);
});

test.each(POOL_TYPES)("entryBytes is what a %s pool takes", async (type) => {
  expect(entryBytes(type, 128)).toBe({ float32: 512, bfloat16: 256, int8: 136 }[type]);
  const device = anyTarget.open();
  const [pages, pageEntries] = [25, 4];
  for (const width of [1, 31, 32, 33, 128, 576]) {
    const pool = device.pagePool(type, 1, pageEntries, width);
    device.resizePool(pool, pages);
    const words = (pages * pageEntries * entryBytes(type, width)) / 4;
    const read = (count: number) => device.read(new View(pool.buffer, 0, 0, count), new Float32Array(count));
    read(words);
    expect(() => read(words + 1)).toThrow("smaller than the read");
    const readSlot = (slot: number) => {
      device.program.readSlots(1, pool, intsOf(device, [slot]), 0, device.floats(1, width));
      return device.run();
    };
    await readSlot(pages * pageEntries - 1);
    await expect(readSlot(pages * pageEntries)).rejects.toThrow("readSlots: a slot lies outside the pool");
  }
});
