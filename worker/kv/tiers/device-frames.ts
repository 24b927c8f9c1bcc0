import { Frames, NOWHERE } from "./frames.ts";

/** A page that no step has read for this long goes before one that a sparse reader may come back to. */
const STALE_STEPS = 16;

/** The device's frames, and which of their pages can best be spared. */
export class DeviceFrames extends Frames {
  step = 1;
  slice = 1;
  /** By frame: the last step that needs it, the last that it was favoured in, and the last slice that needs it. */
  private readonly steps: Int32Array;
  private readonly favours: Int32Array;
  private readonly slices: Int32Array;
  private hand = 0;

  constructor(count: number, pageCount: number) {
    super(count, pageCount);
    [this.steps, this.favours, this.slices] = [0, 1, 2].map(() => new Int32Array(count));
  }

  /** Some layer of this step will read it. */
  expect(frame: number): void {
    this.steps[frame] = this.step;
  }

  /** A sink, or a page that is still being filled: these leave last. */
  favour(page: number): void {
    if (this.holds(page)) this.favours[this.frameOf(page)] = this.step;
  }

  /** The operations that run next use it, so it stays. */
  pin(frame: number): void {
    this.steps[frame] = this.step;
    this.slices[frame] = this.slice;
  }

  /** The pages that must leave to make room for `incoming` more. Too few, if the others are pinned. */
  victims(incoming: number): number[] {
    const { steps, favours, slices, step, slice } = this;
    const wanted = incoming - (this.count - this.used);
    const victims: number[] = [];
    const preferences = [
      (frame: number) => steps[frame] < step - STALE_STEPS,
      (frame: number) => steps[frame] < step && favours[frame] !== step,
      (frame: number) => favours[frame] !== step,
      () => true,
    ];
    for (const canLeave of preferences) {
      for (let seen = 0; seen < this.count && victims.length < wanted; seen++) {
        const frame = this.hand;
        this.hand = frame + 1 === this.count ? 0 : frame + 1;
        if (slices[frame] === slice || this.pageIn(frame) === NOWHERE || !canLeave(frame)) continue;
        slices[frame] = slice;
        victims.push(this.pageIn(frame));
      }
    }
    return victims;
  }
}
