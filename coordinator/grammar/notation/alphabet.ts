// XGrammar gets character classes beyond ASCII wrong, so it never sees such a byte. In its vocabulary and in grammars
// alike, each is spelled as a mark and a base-64 digit.
import { digitRanges, type Range } from "./ranges.ts";

const [LEAD, CONTINUATION, RESERVED] = ["\x01", "\x02", "\x03"];
const FIRST_PLAIN = 4;
const digit = (value: number) => String.fromCharCode(0x30 + value);

export function spellBytes(bytes: Uint8Array): string {
  let text = "";
  for (const byte of bytes) {
    if (byte >= 0x80) text += (byte >= 0xc0 ? LEAD : CONTINUATION) + digit(byte & 63);
    else text += byte < FIRST_PLAIN ? RESERVED + digit(byte) : String.fromCharCode(byte);
  }
  return text;
}

/** Probes are tokens that no text holds. That a grammar allows one shows where in it the reply is. */
export const PROBE_COUNT = 128;
export const spellProbe = (index: number) => RESERVED + digit(FIRST_PLAIN + (index >> 6)) + digit(index & 63);

const escaped = (code: number) => `\\u${code.toString(16).padStart(4, "0")}`;

/** Of text that is already spelled. */
export const terminal = (spelled: string) =>
  `"${spelled.replace(/[^\w ,:{}.-]/g, (unit) => escaped(unit.charCodeAt(0)))}"`;

export const literal = (text: string) => terminal(spellBytes(Buffer.from(text)));

export const asciiClass = (ranges: readonly Range[]) =>
  `[${ranges.map(([low, high]) => `${escaped(low)}-${escaped(high)}`).join("")}]`;

/** The code points that UTF-8 writes in 2, 3 and 4 bytes, and the first byte's tag as a digit. Surrogates are left out. */
const WIDE = [
  { low: 0x80, high: 0x7ff, bytes: 2, tag: 0 },
  { low: 0x800, high: 0xd7ff, bytes: 3, tag: 32 },
  { low: 0xe000, high: 0xffff, bytes: 3, tag: 32 },
  { low: 0x10000, high: 0x10ffff, bytes: 4, tag: 48 },
];

/** The alternatives that together match one character of a set. */
export function spellSet(ranges: readonly Range[]): string[] {
  const digits = (low: number, high: number) => asciiClass([[0x30 + low, 0x30 + high]]);
  const plain: Range[] = [];
  const others: string[] = [];
  for (const [low, high] of ranges) {
    if (low < FIRST_PLAIN) others.push(`${terminal(RESERVED)} ${digits(low, Math.min(high, FIRST_PLAIN - 1))}`);
    if (low < 0x80 && high >= FIRST_PLAIN) plain.push([Math.max(low, FIRST_PLAIN), Math.min(high, 0x7f)]);
    for (const { bytes, tag, ...span } of WIDE) {
      const [from, to] = [Math.max(low, span.low), Math.min(high, span.high)];
      for (const [first, ...rest] of digitRanges(BigInt(from), BigInt(to), 64n, bytes)) {
        const continuations = rest.map((range) => `${terminal(CONTINUATION)} ${digits(...range)}`);
        others.push([terminal(LEAD), digits(tag + first[0], tag + first[1]), ...continuations].join(" "));
      }
    }
  }
  return plain.length > 0 ? [asciiClass(plain), ...others] : others;
}
