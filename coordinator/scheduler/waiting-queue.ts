import type { Sequence } from "./sequence.ts";

/** After this many later requests have passed one for their priority, no more may. */
export const MOST_OVERTAKES = 256;
/** How far into the queue a short request is looked for. */
const LOOKAHEAD = 32;

/** Live requests by priority and then by arrival, and after them all the background ones. */
export class WaitingQueue {
  private readonly queue: Sequence[] = [];

  get all(): readonly Sequence[] {
    return this.queue;
  }

  add(sequence: Sequence): void {
    const { queue } = this;
    let place = sequence.isBackground ? queue.length : this.liveCount;
    for (; place > 0; place--) {
      const ahead = queue[place - 1];
      const passes = ahead.isBackground === sequence.isBackground && sequence.priority < ahead.priority;
      if (!passes || ahead.overtaken >= MOST_OVERTAKES) break;
      ahead.overtaken++;
    }
    queue.splice(place, 0, sequence);
  }

  /** Those that had started go first in their class, whatever comes later. */
  putBack(sequences: readonly Sequence[]): void {
    for (const sequence of sequences.toReversed()) {
      sequence.overtaken = MOST_OVERTAKES;
      this.queue.splice(sequence.isBackground ? this.liveCount : 0, 0, sequence);
    }
  }

  remove(sequence: Sequence): void {
    const place = this.queue.indexOf(sequence);
    if (place >= 0) this.queue.splice(place, 1);
  }

  /** The first few that rank with the head, among which a short one may go ahead. */
  peersOfHead(): Sequence[] {
    const [head] = this.queue;
    return this.queue
      .slice(0, LOOKAHEAD)
      .filter(({ isBackground, priority }) => isBackground === head.isBackground && priority <= head.priority);
  }

  private get liveCount(): number {
    return this.queue.findLastIndex(({ isBackground }) => !isBackground) + 1;
  }
}
