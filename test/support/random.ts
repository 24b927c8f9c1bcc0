/** Seeded test data, from a linear congruential generator with a scrambled output. */
export class Random {
  constructor(private state: number) {}

  /** In [0, 1). */
  next(): number {
    this.state = (Math.imul(this.state, 1664525) + 1013904223) | 0;
    const bits = Math.imul(this.state ^ (this.state >>> 15), 0x2c1b3c6d);
    return ((bits ^ (bits >>> 13)) >>> 0) / 2 ** 32;
  }

  /** From `low` to `high`, both included. */
  integer(low: number, high: number): number {
    return low + Math.floor(this.next() * (high - low + 1));
  }

  pick<T>(choices: readonly T[]): T {
    return choices[this.integer(0, choices.length - 1)];
  }

  /** Values that a float32 holds, between -size and size. */
  vector(width: number, size = 1): number[] {
    const values: number[] = [];
    while (values.length < width) values.push(Math.fround(size * (2 * this.next() - 1)));
    return values;
  }

  rows(count: number, width: number, size = 1): number[][] {
    return times(count, () => this.vector(width, size));
  }

  shuffled<T>(items: readonly T[]): T[] {
    const keyed = items.map((item) => ({ item, key: this.next() }));
    return keyed.sort((a, b) => a.key - b.key).map(({ item }) => item);
  }
}

export function times<T>(count: number, make: (index: number) => T): T[] {
  // After one array of objects, V8 would box the numbers of every later array from the same literal.
  const made = Array.of<T>();
  for (let index = 0; index < count; index++) made.push(make(index));
  return made;
}
