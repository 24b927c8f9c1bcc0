/** A rank's place among those that it reduces with. */
export interface Group {
  rank: number;
  rankCount: number;
  /** For each wait in a collective. */
  timeoutMs: number;
  /** Every rank gives some bytes, and gets those of all, by rank. */
  exchange(share: Uint8Array): Promise<Uint8Array[]>;
}
