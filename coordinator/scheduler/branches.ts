// What the beams of a search add to scheduling: a fork's start, and making way for a beam that has no seat.
import type { Fork } from "../../proto/generated/headshard/worker/v1/worker.ts";
import type { Running } from "./running.ts";
import type { Seats } from "./seats.ts";
import type { Sequence } from "./sequence.ts";

/** Set if all that a fork lacks beyond the cache lies in the last block of its parent, which has not moved on. */
export function forkOf(
  sequence: Sequence,
  running: readonly Running[],
  cachedLength: number,
  blockTokens: number,
): Fork | undefined {
  const position = sequence.knownLength - 1;
  const parent = sequence.parent && running.find((entry) => entry.sequence === sequence.parent);
  const lacking = position - cachedLength;
  if (parent?.sequence.computed !== position || lacking === 0 || lacking >= blockTokens) return undefined;
  return { parentId: parent.table.sequenceId, position };
}

/**
 * A beam that has its token keeps its seat and pages until all its siblings have theirs, which they may never get while it
 * does. So one gives way if a beam cannot start, or if nobody has a turn though someone wants one.
 */
export function preemptIdleBeam(seats: Seats, rowsInStep: number): void {
  const { running, waiting } = seats;
  const place = running.findLastIndex(({ sequence }) => sequence.awaitsChoice);
  if (place < 0) return;
  const head = waiting.all.at(0);
  const isStalled = rowsInStep === 0 && (head || running.some(({ sequence }) => !sequence.isHeld));
  if (isStalled || (head?.request.steered && head.hasStarted && !seats.hasRoomFor(head))) seats.preempt(place);
}
