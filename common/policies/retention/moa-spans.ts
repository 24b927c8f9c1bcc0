/** The entries that a head may hold, its sink included, in a request of `length` tokens. */
export function spanOf([alpha, beta]: readonly number[], length: number, block: number, minSpan: number): number {
  return block * Math.ceil(Math.max(minSpan, Math.min(length, Math.floor(alpha + beta * length))) / block);
}

/** How many of the earlier entries the token at `position` reads: the first block, and the newest up to the span. */
export function entriesInSpan(span: number, position: number, block: number): number {
  return Math.min(position, span - block + (position % block));
}
