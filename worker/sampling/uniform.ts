const GOLDEN_RATIO = 0x9e3779b97f4a7c15n;

/** The finaliser of SplitMix64. */
function mix(value: bigint): bigint {
  let bits = BigInt.asUintN(64, value);
  bits = BigInt.asUintN(64, (bits ^ (bits >> 30n)) * 0xbf58476d1ce4e5b9n);
  bits = BigInt.asUintN(64, (bits ^ (bits >> 27n)) * 0x94d049bb133111ebn);
  return bits ^ (bits >> 31n);
}

/** A number in [0, 1) that a float32 holds exactly. It needs no state, so a rebuilt sequence draws the same. */
export function uniformAt(seed: bigint, position: number): number {
  return Number(mix(mix(seed) + BigInt(position + 1) * GOLDEN_RATIO) >> 40n) / 2 ** 24;
}
