/** Seeded inputs, from a xorshift generator. */
export class Random {
  private state: number;

  constructor(seed: number) {
    this.state = Math.imul(seed + 1, 0x9e3779b1) | 1;
  }

  /** In [0, 1). */
  next(): number {
    this.state ^= this.state << 13;
    this.state ^= this.state >>> 17;
    this.state ^= this.state << 5;
    return (this.state >>> 0) / 2 ** 32;
  }

  below(limit: number): number {
    return Math.floor(this.next() * limit);
  }

  /** Between -size and size. */
  value(size = 1): number {
    return size * (2 * this.next() - 1);
  }

  /** The numbers below `count`, in some order. */
  permutation(count: number): number[] {
    const keyed = Array.from({ length: count }, (_, index) => ({ index, key: this.next() }));
    return keyed.sort((a, b) => a.key - b.key).map(({ index }) => index);
  }
}
