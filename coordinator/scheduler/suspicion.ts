const DEATHS_TO_ISOLATE = 2;
const DEATHS_TO_FAIL = 3;
const LONE_DEATHS_TO_FAIL = 2;

/**
 * Tells a request that kills workers from one that was merely there when they died. The first never gets past the place
 * where they died, and the second is cleared as soon as it does.
 */
export class Suspicion {
  deaths = 0;
  private loneDeaths = 0;
  private fatalEnd = 0;

  /** It shares no step, so that the next death has one cause. */
  get isolates(): boolean {
    return this.deaths >= DEATHS_TO_ISOLATE;
  }

  get isProven(): boolean {
    return this.deaths >= DEATHS_TO_FAIL && this.loneDeaths >= LONE_DEATHS_TO_FAIL;
  }

  /** The group died in a step that was to take the sequence to `end`. */
  blame(end: number, alone: boolean): void {
    this.deaths++;
    if (alone) this.loneDeaths++;
    this.fatalEnd = Math.max(this.fatalEnd, end);
  }

  reach(position: number): void {
    if (this.deaths > 0 && position >= this.fatalEnd) [this.deaths, this.loneDeaths, this.fatalEnd] = [0, 0, 0];
  }
}
