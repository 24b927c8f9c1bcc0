/** A bit for each token of a vocabulary: token t is bit t % 8 of byte t / 8. */
export type TokenSet = Uint8Array;

export const emptyTokenSet = (vocabularySize: number): TokenSet => new Uint8Array(Math.ceil(vocabularySize / 8));

export function fullTokenSet(vocabularySize: number): TokenSet {
  const set = emptyTokenSet(vocabularySize).fill(0xff);
  set[set.length - 1] >>= -vocabularySize & 7;
  return set;
}

export const hasToken = (set: TokenSet, token: number) => ((set[token >> 3] >> (token & 7)) & 1) === 1;

export function setToken(set: TokenSet, token: number, present: boolean): void {
  if (present) set[token >> 3] |= 1 << (token & 7);
  else set[token >> 3] &= ~(1 << (token & 7));
}

/** Keeps in `set` only what `other` has too. */
export function intersect(set: TokenSet, other: TokenSet): void {
  for (let at = 0; at < set.length; at++) set[at] &= other[at];
}
