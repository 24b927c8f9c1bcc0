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

/** Heaviest first, and the lower place first among equals. */
export function byFallingWeight(weights: ArrayLike<number>): number[] {
  return Array.from({ length: weights.length }, (_, place) => place).sort(
    (one, other) => weights[other] - weights[one] || one - other,
  );
}

/** Marks the places in `first`, and then the heaviest others until the marked weights reach `total`. From 1 on, all. */
export function coverWeight(weights: ArrayLike<number>, total: number, first: readonly number[] = []): Uint8Array {
  const kept = new Uint8Array(weights.length);
  if (total >= 1) return kept.fill(1);
  let sum = 0;
  const keep = (place: number) => {
    if (!kept[place]) sum += weights[place];
    kept[place] = 1;
  };
  first.forEach(keep);
  for (const place of byFallingWeight(weights)) {
    if (sum >= total) break;
    keep(place);
  }
  return kept;
}
