import { readFileSync } from "node:fs";
import { afterEach, expect, test, vi } from "vitest";
import { expectAttention, expectedAttention, runAttention } from "../support/kernels/attention-case.ts";
import { caseOf, PLAIN, toleranceOf } from "../support/kernels/attention-shapes.ts";
import { openCuda } from "../support/kernels/devices.ts";
import { Random } from "../support/random.ts";

const KERNEL = "kernels/cuda/attention/tensor_attention.cu";

const barriers = readFileSync(new URL(`../../${KERNEL}`, import.meta.url), "utf8")
  .split("\n")
  .flatMap((text, index) => (text.includes("__syncthreads()") ? [`${KERNEL}:${index + 1}`] : []));

/** Wide enough for two warps to share rows, and with a task that has no entries. */
const attention = caseOf(
  new Random(1),
  { exact: false, poolType: "bfloat16" },
  {
    ...PLAIN,
    keys: [[0, 32]],
    value: [0, 272],
    sequences: [
      [1, 100],
      [1, 0],
      [7, 40],
    ],
  },
);
attention.sequences[1].windows = [0];

async function expectRightAttention(): Promise<void> {
  const actual = await runAttention(openCuda({ exact: false }), attention);
  expectAttention(actual, expectedAttention(attention), toleranceOf(false, PLAIN.logitSize));
}

afterEach(() => vi.unstubAllEnvs());

test("attention is right with all its barriers", async () => {
  expect(barriers.length).toBeGreaterThan(0);
  await expectRightAttention();
});

test.each(barriers)("the same test fails without the barrier at %s", async (barrier) => {
  vi.stubEnv("HEADSHARD_REMOVED_BARRIER", barrier);
  await expect(expectRightAttention()).rejects.toThrow();
});
