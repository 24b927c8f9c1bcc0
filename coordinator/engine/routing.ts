import type { Scheduler } from "../scheduler/scheduler.ts";
import type { Sequence } from "../scheduler/sequence.ts";

/** What a request's reply is taken to cost, in prompt tokens. So a cached prefix outweighs one request for each 256 of it. */
const ROWS_PER_REPLY = 256;

/** The work that a replica would do to start a sequence, plus the work that it has already. Live requests pass background ones. */
function costOn(scheduler: Scheduler, sequence: Sequence): number {
  const isAhead = (other: Sequence) => other !== sequence && (sequence.isBackground || !other.isBackground);
  let rows = scheduler.rowsToStart(sequence);
  for (const other of scheduler.running) if (isAhead(other)) rows += ROWS_PER_REPLY + other.rowsLeft;
  for (const other of scheduler.waiting) if (isAhead(other)) rows += ROWS_PER_REPLY + other.knownLength;
  return rows;
}

/** Cheapest first. */
export function byCost<Place extends { scheduler?: Scheduler }>(places: readonly Place[], sequence: Sequence): Place[] {
  if (places.length < 2) return [...places];
  return places
    .map((place) => ({ place, cost: place.scheduler ? costOn(place.scheduler, sequence) : Number.POSITIVE_INFINITY }))
    .sort((one, other) => one.cost - other.cost)
    .map(({ place }) => place);
}
