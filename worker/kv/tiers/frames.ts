export const NOWHERE = -1;

/** Which page each frame of one tier holds. Its tables are touched only as far as they are used. */
export class Frames {
  used = 0;
  /** Both hold one more than they mean, so that zero is none. */
  private readonly frames: Int32Array;
  private readonly pages: Int32Array;
  private readonly returned: number[] = [];
  private nextUntouched = 0;

  constructor(
    readonly count: number,
    pageCount: number,
  ) {
    this.frames = new Int32Array(pageCount);
    this.pages = new Int32Array(count);
  }

  frameOf(page: number): number {
    return this.frames[page] - 1;
  }

  pageIn(frame: number): number {
    return this.pages[frame] - 1;
  }

  holds(page: number): boolean {
    return this.frames[page] > 0;
  }

  /** There must be a free frame. The one freed last goes first. */
  place(page: number): number {
    const frame = this.returned.pop() ?? this.nextUntouched++;
    if (frame >= this.count) throw new Error("a tier has no free frame");
    this.frames[page] = frame + 1;
    this.pages[frame] = page + 1;
    this.used++;
    return frame;
  }

  remove(page: number): void {
    const frame = this.frameOf(page);
    if (frame === NOWHERE) return;
    this.frames[page] = 0;
    this.pages[frame] = 0;
    this.returned.push(frame);
    this.used--;
  }
}
