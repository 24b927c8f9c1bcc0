/** Both ends are included. */
export type Range = readonly [number, number];

export const EVERY_CHARACTER: Range = [0, 0x10ffff];

/** Sorted, with neighbours joined. */
export function union(ranges: readonly Range[]): Range[] {
  const joined: [number, number][] = [];
  for (const [low, high] of [...ranges].sort((a, b) => a[0] - b[0])) {
    const last = joined.at(-1);
    if (last && low <= last[1] + 1) last[1] = Math.max(last[1], high);
    else joined.push([low, high]);
  }
  return joined;
}

export function complement(ranges: readonly Range[]): Range[] {
  const gaps: Range[] = [];
  let next = 0;
  for (const [low, high] of union(ranges)) {
    if (low > next) gaps.push([next, low - 1]);
    next = high + 1;
  }
  return next > EVERY_CHARACTER[1] ? gaps : [...gaps, [next, EVERY_CHARACTER[1]]];
}

export const without = (ranges: readonly Range[], removed: readonly Range[]) =>
  complement([...complement(ranges), ...removed]);

export const holds = (ranges: readonly Range[], code: number) =>
  ranges.some(([low, high]) => low <= code && code <= high);

/** Covers the numbers from `low` to `high`, written with `length` digits, by lists that have a range for each digit. */
export function digitRanges(low: bigint, high: bigint, base: bigint, length: number): Range[][] {
  if (low > high) return [];
  if (length === 0) return [[]];
  const unit = base ** BigInt(length - 1);
  const led = (first: bigint, last: bigint, from: bigint, to: bigint): Range[][] =>
    first > last ? [] : digitRanges(from, to, base, length - 1).map((rest) => [[Number(first), Number(last)], ...rest]);
  const [first, last, from, to] = [low / unit, high / unit, low % unit, high % unit];
  if (first === last) return led(first, last, from, to);
  const [firstWhole, lastWhole] = [from === 0n ? first : first + 1n, to === unit - 1n ? last : last - 1n];
  return [
    ...led(first, firstWhole - 1n, from, unit - 1n),
    ...led(firstWhole, lastWhole, 0n, unit - 1n),
    ...led(lastWhole + 1n, last, 0n, to),
  ];
}
