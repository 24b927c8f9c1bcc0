import { hasToken } from "../../common/token-set.ts";
import type { Grammar } from "../../coordinator/engine/engine.ts";
import type { TokenTable } from "../../coordinator/grammar/token-table.ts";
import { type Random, times } from "./random.ts";

/** Every byte, and tokens that cross the edges of strings, escapes and characters. */
const PIECES = [
  ...times(256, (byte) => Buffer.of(byte)),
  ...[
    '""',
    '"a',
    '"abc"',
    'xy"',
    '",',
    '","',
    '":"',
    '": "a',
    '"\\',
    "n\\",
    'ab"}',
    "word",
    "é",
    "中文",
    "12",
    "0.",
  ].map((text) => Buffer.from(text)),
  Buffer.of(0x22, 0xe4),
  Buffer.of(0xad, 0x61, 0x22),
];

export const table: TokenTable = {
  bytes: Buffer.concat(PIECES),
  offsets: Uint32Array.from(times(PIECES.length + 1, (count) => Buffer.concat(PIECES.slice(0, count)).length)),
};

export const allowedIn = (set: Uint8Array) => [...PIECES.keys()].filter((token) => hasToken(set, token));

/** Whether the text, a byte at a time, is a whole reply. */
export async function accepts(grammar: Grammar, text: string): Promise<boolean> {
  const cursor = grammar.open();
  try {
    let state = grammar.first;
    for (const byte of Buffer.from(text)) {
      if (!hasToken(state.allowed, byte)) return false;
      state = await cursor.advance(byte);
    }
    return state.mayEnd;
  } finally {
    cursor.close();
  }
}

/** A whole reply of allowed tokens, which favours the awkward ones and, when it is long, those that close things. */
export async function randomReply(grammar: Grammar, random: Random): Promise<string> {
  const cursor = grammar.open();
  const pieces: Buffer[] = [];
  for (let state = grammar.first; ; ) {
    const allowed = allowedIn(state.allowed);
    if (state.mayEnd && (allowed.length === 0 || random.next() < 0.3)) break;
    if (allowed.length === 0) throw new Error(`a dead end after ${Buffer.concat(pieces)}`);
    const wanted =
      random.next() < pieces.length / 80
        ? (token: number) => '"]}@.'.includes(String.fromCharCode(token))
        : (token: number) => token > 255 || token === 0x5c;
    const favoured = random.next() < 0.5 ? allowed.filter(wanted) : [];
    const token = random.pick(favoured.length > 0 ? favoured : allowed);
    pieces.push(PIECES[token]);
    state = await cursor.advance(token);
  }
  cursor.close();
  return new TextDecoder("utf-8", { fatal: true, ignoreBOM: true }).decode(Buffer.concat(pieces));
}
