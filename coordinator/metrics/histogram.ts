/** Counts values by the least bound that they do not exceed. It exists before prom-client is loaded, unlike its own. */
export class Histogram {
  /** One for each bound, and a last one for the values above them all. */
  readonly counts: number[];
  sum = 0;

  constructor(readonly bounds: readonly number[]) {
    this.counts = Array(bounds.length + 1).fill(0);
  }

  observe(value: number): void {
    let bucket = 0;
    while (bucket < this.bounds.length && value > this.bounds[bucket]) bucket++;
    this.counts[bucket]++;
    this.sum += value;
  }
}
