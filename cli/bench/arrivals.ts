// When requests are sent. Times are in milliseconds.
import { setTimeout as sleep } from "node:timers/promises";

/** Closed loop: an item starts as soon as fewer than `concurrency` are in flight. */
export async function keepInFlight<Item>(
  items: IterableIterator<Item>,
  concurrency: number,
  send: (item: Item) => Promise<unknown>,
): Promise<void> {
  const oneAtATime = async () => {
    for (const item of items) await send(item);
  };
  await Promise.all(Array.from({ length: concurrency }, oneAtATime));
}

export const poissonGap = (perSecond: number, random: { next(): number }): number =>
  (-1000 * Math.log(1 - random.next())) / perSecond;

/** The times of a Poisson process, without end. The first is 0, so that a run does not begin with a wait. */
export function* poissonTimes(perSecond: number, random: { next(): number }): Generator<number, never> {
  for (let time = 0; ; time += poissonGap(perSecond, random)) yield time;
}

/** Never early, as a timer may be by a millisecond. Aborting `signal` ends the wait. */
export async function waitUntil(time: number, signal?: AbortSignal): Promise<void> {
  while (performance.now() < time && !signal?.aborted) {
    await sleep(time - performance.now(), undefined, { signal }).catch(() => undefined);
  }
}
