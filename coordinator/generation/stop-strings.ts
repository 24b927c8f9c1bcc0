import { checkCount, InvalidRequestError } from "./errors.ts";
import { limits } from "./limits.ts";

export function checkStopStrings(stops: readonly string[]): void {
  checkCount(stops.length, limits.stopStrings, "stop");
  for (const stop of stops) {
    if (stop === "") throw new InvalidRequestError("stop must not hold an empty string.", "stop");
    if (stop.length > limits.stopStringLength) {
      const message = `stop has a string of ${stop.length} characters; the limit is ${limits.stopStringLength}.`;
      throw new InvalidRequestError(message, "stop");
    }
    // It could match half of a character and cut the reply there.
    if (/\p{Surrogate}/u.test(stop)) throw new InvalidRequestError("stop must not hold a lone surrogate.", "stop");
  }
}

/**
 * Passes text on up to the first stop string, holding back whatever might be the start of one. "First" is the one
 * that is complete soonest (the longest, on a tie), so the result does not depend on how the text was cut into tokens.
 */
export class StopStringFilter {
  /** The stop string that ended the text. Nothing may be pushed after it is set. */
  matched: string | undefined;
  private held = "";
  private readonly stops: readonly string[];
  private readonly includeStop: boolean;

  constructor(stops: readonly string[], includeStop: boolean) {
    this.stops = stops;
    this.includeStop = includeStop;
  }

  /** Unless it `mayStop`, a stop string that ends in this piece is passed on as text. */
  push(piece: string, mayStop = true): string {
    if (this.stops.length === 0) return piece;
    const text = this.held + piece;
    let start = 0;
    let end = Number.POSITIVE_INFINITY;
    for (const stop of mayStop ? this.stops : []) {
      const at = text.indexOf(stop, this.held.length - stop.length + 1);
      if (at < 0 || at + stop.length > end || (at + stop.length === end && at >= start)) continue;
      start = at;
      end = at + stop.length;
      this.matched = stop;
    }
    if (this.matched !== undefined) {
      this.held = "";
      return text.slice(0, this.includeStop ? end : start);
    }
    const safe = this.safeLength(text);
    this.held = text.slice(safe);
    return text.slice(0, safe);
  }

  /** What was held back for a stop string that never came. */
  flush(): string {
    return this.held;
  }

  private safeLength(text: string): number {
    for (let at = 0; at < text.length; at++) {
      const unit = text.charCodeAt(at);
      for (const stop of this.stops) {
        if (stop.charCodeAt(0) === unit && stop.startsWith(text.slice(at))) return at;
      }
    }
    return text.length;
  }
}
