// What the prefill policies that choose for a block of rows at a time have in common.
import type { HeadValues } from "../../../common/policies/reading/method.ts";
import type { Selector, Span } from "./selector.ts";

/** Where the rows of a block end, and whether it is among the last ones, which read everything. */
export type BlockFacts = (block: number) => { end: number; isDense: boolean };

/** The rest of a block that a retention policy's stop has cut stays dense. */
export function blockwise(
  { block, last }: { block: number; last: number },
  { decodeFrom }: Span,
  attend: (...where: [...Parameters<Selector["attend"]>, BlockFacts]) => boolean,
): Selector {
  const isDense = (index: number) => last > 0 && (index + 1) * block > decodeFrom - last;
  return {
    needsEveryToken: true,
    block,
    attend(rows, layer, place) {
      if (rows.position % block !== 0 || isDense(rows.position / block)) return false;
      const end = rows.position + rows.count;
      return attend(rows, layer, place, (index) => ({
        end: Math.min((index + 1) * block, end),
        isDense: isDense(index),
      }));
    },
  };
}

/** `head` is counted over all ranks. */
export const valueOfHead = (values: HeadValues, layer: number, head: number): number =>
  typeof values === "number" ? values : values[layer][head];

/**
 * Marks the places in `first`, and then the heaviest others, the lower place first among equals, until the marked weights
 * reach `total`. From 1 on, all.
 */
export function coverWeight(weights: ArrayLike<number>, total: number, first: readonly number[] = []): Uint8Array {
  const kept = new Uint8Array(weights.length);
  if (total >= 1) return kept.fill(1);
  // Sorting bare numbers is several times faster than sorting their places.
  const rising = new Float64Array(weights);
  let sum = 0;
  for (const place of first) {
    if (!kept[place]) sum += weights[place];
    kept[place] = 1;
    rising[place] = -1;
  }
  rising.sort();
  let lightest = rising.length;
  while (sum < total && rising[lightest - 1] >= 0) sum += rising[--lightest];
  const cut = rising[lightest];
  let ties = 0;
  while (ties + lightest < rising.length && rising[lightest + ties] === cut) ties++;
  for (let place = 0; place < kept.length; place++) {
    if (!kept[place] && (weights[place] > cut || (weights[place] === cut && ties-- > 0))) kept[place] = 1;
  }
  return kept;
}
