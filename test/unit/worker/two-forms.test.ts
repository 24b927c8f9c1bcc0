import { expect, test } from "vitest";
import type { Attention, Product } from "../../../kernels/program.ts";
import { expandingIsCheaper } from "../../../worker/models/attention/two-forms.ts";
import { times } from "../../support/random.ts";

const [HEADS, HEAD_SIZE, ROTARY_SIZE] = [16, 64, 32];
const LONG_CONTEXT = 1_000_000;

/** Only the shapes of the two forms matter. */
function choiceFor(latentSize: number) {
  const perHead = (rows: number, columns: number) => times(HEADS, () => ({ matrix: { rows, columns } }) as Product);
  const attention = (width: number) =>
    ({
      keys: [{ queries: { width } }, { queries: { width: ROTARY_SIZE } }],
      output: { heads: HEADS, width },
    }) as Attention;
  const up = perHead(HEAD_SIZE, latentSize);
  return expandingIsCheaper(
    { absorb: perHead(latentSize, HEAD_SIZE), attention: attention(latentSize), restore: up },
    { planes: [], rebuild: [...up, ...up], attention: attention(HEAD_SIZE) },
  );
}

// The forms break even at head size × latent size / (latent size - head size) queries: 128 and 85.3.
test.each([
  { name: "GLA-2", latentSize: 128, absorbs: 127, expands: 129 },
  { name: "MLA", latentSize: 256, absorbs: 85, expands: 86 },
])("at long context $name absorbs $absorbs queries and expands $expands", ({ latentSize, absorbs, expands }) => {
  const isCheaper = choiceFor(latentSize);
  expect([1, absorbs, expands, 4096].map((rows) => isCheaper(rows, LONG_CONTEXT))).toEqual([false, false, true, true]);
});

test("a first chunk expands sooner, but a token with its drafts never does", () => {
  const isCheaper = choiceFor(256);
  expect([1, 8, 32].map((rows) => isCheaper(rows, 0))).toEqual([false, false, true]);
});

test.each([32, 64])("a latent of %d, no wider than a head, is never expanded", (latentSize) => {
  const isCheaper = choiceFor(latentSize);
  expect([0, LONG_CONTEXT].flatMap((past) => [32, 4096].filter((rows) => isCheaper(rows, past)))).toEqual([]);
});
