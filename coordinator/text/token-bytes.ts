import type { Vocabulary } from "./vocabulary.ts";

export const SPACE_MARK = "▁";
const BYTE_PIECE = /^<0x([0-9A-F]{2})>$/;

/** Byte-level BPE writes a printable byte as itself, and the others as U+0100 onwards. */
function byteAlphabet(): Map<string, number> {
  const alphabet = new Map<string, number>();
  let standIn = 0x100;
  for (let byte = 0; byte < 256; byte++) {
    const printable = (byte > 0x20 && byte < 0x7f) || (byte > 0xa0 && byte !== 0xad);
    alphabet.set(String.fromCharCode(printable ? byte : standIn++), byte);
  }
  return alphabet;
}

const BYTE_OF_CHARACTER = byteAlphabet();

export function tokenBytes({ pieces, spelling, added }: Vocabulary, token: number): Uint8Array {
  const piece = pieces[token] ?? "";
  if (spelling === "sentencepiece") {
    const byte = BYTE_PIECE.exec(piece);
    return byte ? Buffer.from(byte[1], "hex") : Buffer.from(piece.replaceAll(SPACE_MARK, " "));
  }
  const bytes = Array.from(piece, (character) => BYTE_OF_CHARACTER.get(character));
  return added.has(token) || bytes.includes(undefined) ? Buffer.from(piece) : Buffer.from(bytes as number[]);
}

export function longestTokenBytes(vocabulary: Vocabulary): number {
  let longest = 1;
  vocabulary.pieces.forEach((piece, token) => {
    // A UTF-16 unit is at most three bytes, which rules out most tokens without spelling them.
    if (piece && piece.length * 3 > longest) longest = Math.max(longest, tokenBytes(vocabulary, token).length);
  });
  return longest;
}
