import { emptyTokenSet, hasToken, intersect, setToken, type TokenSet } from "../../../common/token-set.ts";
import type { Range } from "../notation/ranges.ts";
import { bytesOf, type TokenTable } from "../token-table.ts";

const [QUOTE, BACKSLASH, LETTER_U] = Buffer.from('"\\u');
const AFTER_BACKSLASH = -1;
const ANY_LENGTH: Range = [0, Infinity];
const isContinuation = (byte: number) => byte >> 6 === 2;

/** What is known of a vocabulary before any reply. */
export class TokenLengths {
  /** Tokens with a quote or a backslash. The others add a fixed number of characters to a string. */
  readonly structural: number[] = [];
  private readonly characters: Uint16Array;
  private longest = 0;
  private readonly fitting = new Map<number, TokenSet>();

  constructor(readonly table: TokenTable) {
    this.characters = new Uint16Array(table.offsets.length - 1);
    for (const token of this.characters.keys()) {
      const bytes = bytesOf(table, token);
      if (bytes.includes(QUOTE) || bytes.includes(BACKSLASH)) this.structural.push(token);
      else for (const byte of bytes) this.characters[token] += Number(!isContinuation(byte));
      this.longest = Math.max(this.longest, this.characters[token]);
    }
  }

  /** Removes the plain tokens that have more characters. */
  keepWithin(room: number, allowed: TokenSet): void {
    if (room >= this.longest) return;
    let set = this.fitting.get(room);
    if (!set) {
      set = emptyTokenSet(this.characters.length);
      for (let token = 0; token < this.characters.length; token++) setToken(set, token, this.characters[token] <= room);
      this.fitting.set(room, set);
    }
    intersect(allowed, set);
  }
}

interface Place {
  inString: boolean;
  /** Characters that the string has begun. */
  length: number;
  /** Digits that a \u escape still lacks, or AFTER_BACKSLASH. */
  escape: number;
  /** Bytes that a character still lacks. */
  missing: number;
}

/** Moves over a token. False if a string breaks its lengths: `current` for the one it is in, `unknown` for any it opens. */
function pass(place: Place, bytes: Uint8Array, current: Range, unknown: Range): boolean {
  let [least, most] = current;
  for (const byte of bytes) {
    if (!place.inString) {
      if (byte !== QUOTE) continue;
      [place.inString, place.length, [least, most]] = [true, 0, unknown];
    } else if (place.escape !== 0) {
      place.escape = place.escape === AFTER_BACKSLASH ? (byte === LETTER_U ? 4 : 0) : place.escape - 1;
    } else if (isContinuation(byte)) {
      place.missing--;
    } else if (byte === QUOTE) {
      place.inString = false;
      if (place.length < least) return false;
    } else {
      if (byte === BACKSLASH) place.escape = AFTER_BACKSLASH;
      place.missing = byte < 0x80 ? 0 : Math.clz32(~byte << 24) - 1;
      if (++place.length > most) return false;
    }
  }
  return true;
}

export const strictest = (ranges: readonly Range[]): Range => [
  Math.max(0, ...ranges.map(([least]) => least)),
  Math.min(...ranges.map(([, most]) => most)),
];

/**
 * Enforces minLength and maxLength on one reply. Probes tell which apply only between the characters of a string. Elsewhere
 * the grammar's strictest do, which can rule out a long token but never the short ones that spell the same.
 */
export class StringLengths {
  private readonly place: Place = { inString: false, length: 0, escape: 0, missing: 0 };
  private readonly unknown: Range;

  constructor(
    private readonly tokens: TokenLengths,
    all: readonly Range[],
  ) {
    this.unknown = strictest(all);
  }

  accept(token: number): void {
    pass(this.place, bytesOf(this.tokens.table, token), ANY_LENGTH, ANY_LENGTH);
  }

  narrow(allowed: TokenSet, probed: Range): void {
    const { place, tokens, unknown } = this;
    const current = place.escape !== 0 || place.missing > 0 ? unknown : probed;
    const check = (token: number) => {
      if (hasToken(allowed, token) && !pass({ ...place }, bytesOf(tokens.table, token), current, unknown))
        setToken(allowed, token, false);
    };
    if (place.escape !== 0) {
      for (let token = 0; token < tokens.table.offsets.length - 1; token++) check(token);
      return;
    }
    if (place.inString) tokens.keepWithin(Math.max(0, current[1] - place.length), allowed);
    for (const token of tokens.structural) check(token);
  }
}
