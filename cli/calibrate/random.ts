import { createHash } from "node:crypto";

/** The same seed gives the same choices on every machine. */
export class Random {
  private drawn = 0;

  constructor(private readonly seed: number) {}

  /** In [0, 1). */
  next(): number {
    return (
      createHash("sha256")
        .update(`${this.seed} ${this.drawn++}`)
        .digest()
        .readUInt32LE() /
      2 ** 32
    );
  }

  /** From `low` to `high`, both included. */
  integer(low: number, high: number): number {
    return low + Math.floor(this.next() * (high - low + 1));
  }

  pick<T>(choices: ArrayLike<T>): T {
    return choices[this.integer(0, choices.length - 1)];
  }

  /** Without picking any twice. */
  several<T>(choices: readonly T[], count: number): T[] {
    const left = [...choices];
    return Array.from({ length: count }, () => left.splice(this.integer(0, left.length - 1), 1)[0]);
  }
}
