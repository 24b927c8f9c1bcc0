/** The hub of an exchange of bytes: each rank gives a share, and then all get every share. It can be used again. */
export class Exchange {
  private shares: (Uint8Array | undefined)[];

  constructor(private readonly rankCount: number) {
    this.shares = Array(rankCount).fill(undefined);
  }

  /** Returns the shares, by rank, when this one is the last. */
  add(rank: number, share: Uint8Array): Uint8Array[] | undefined {
    this.shares[rank] = share;
    const given = this.shares.filter((other) => other !== undefined);
    if (given.length < this.rankCount) return undefined;
    this.shares = Array(this.rankCount).fill(undefined);
    return given;
  }

  /** Some other rank is waiting for this one. */
  awaits(rank: number): boolean {
    return !this.shares[rank] && this.shares.some(Boolean);
  }
}
