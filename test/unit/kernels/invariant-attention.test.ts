import { describe, expect, test } from "vitest";
import type { PoolType } from "../../../kernels/device.ts";
import { expectClose } from "../../support/closeness.ts";
import { type AttentionCase, runAttention } from "../../support/kernels/attention-case.ts";
import { caseOf, PLAIN, type Shape } from "../../support/kernels/attention-shapes.ts";
import { onCuda, targets } from "../../support/kernels/devices.ts";
import { ALL_ENTRIES } from "../../support/kernels/directory.ts";
import { Random } from "../../support/random.ts";

const ROWS = 90;
/** The rows cross from one split into the next. */
const HISTORY = 990;
const PIECES = [
  [0, 1],
  [32, 35],
  [34, 35],
  [20, 47],
  [89, 90],
];

const CASES: { name: string; poolType: PoolType; window: number; shape: Partial<Shape> }[] = [
  { name: "ragged heads", poolType: "float32", window: ALL_ENTRIES, shape: { keys: [[0, 10]], value: [10, 7] } },
  { name: "a window", poolType: "float32", window: 75, shape: { keys: [[0, 10]], value: [10, 7] } },
  { name: "wide keys", poolType: "float32", window: 40, shape: { keys: [[0, 140]], value: [0, 32] } },
  { name: "bfloat16 entries", poolType: "bfloat16", window: ALL_ENTRIES, shape: { keys: [[0, 10]], value: [10, 7] } },
  { name: "bfloat16 in a window", poolType: "bfloat16", window: 75, shape: { keys: [[0, 40]], value: [40, 32] } },
  { name: "int8 entries", poolType: "int8", window: 70, shape: { keys: [[0, 32]], value: [32, 32] } },
];

/** Rows `first` to `end` alone, over a list that has let go of all that they do not see. */
function pieceOf(whole: AttentionCase, first: number, end: number): AttentionCase {
  const [{ entries, queries, windows }] = whole.sequences;
  const released = Math.max(0, HISTORY + first + 1 - windows[0]);
  const list = entries[0][0].slice(released, HISTORY + end);
  const piece = { entries: [[list]], queries: queries.slice(first, end), windows: windows.slice(first, end), released };
  return { ...whole, sequences: [piece] };
}

describe.skipIf(onCuda).each(CASES)("with $name", ({ poolType, window, shape }) => {
  const sequences: Shape["sequences"] = [[ROWS, HISTORY]];
  const layout = { ...PLAIN, cacheHeads: 1, group: 3, sequences, window: () => window, ...shape };
  const whole = caseOf(new Random(1), { exact: true, poolType }, layout);

  test("a row's bits depend on neither its chunk nor where its list starts", async () => {
    for (const { name, open } of targets.filter(({ name }) => name.endsWith("x2"))) {
      const device = open({ exact: poolType === "float32", invariant: true });
      const { output, logSumExp } = await runAttention(device, whole);
      for (const [first, end] of PIECES) {
        const piece = await runAttention(device, pieceOf(whole, first, end));
        expectClose(piece.output.flat(), output.slice(first, end).flat(), 0, `${name}, rows ${first} to ${end}`);
        expect(piece.logSumExp).toEqual(logSumExp.slice(first, end));
      }
    }
  });
});
