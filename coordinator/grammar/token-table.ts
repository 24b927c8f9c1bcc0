import { setImmediate as nextTurn } from "node:timers/promises";
import type { Tokenizer } from "../text/text-model.ts";

/** Every token's bytes, in a form that is cheap to send to a thread. Special tokens have none, so no grammar allows them. */
export interface TokenTable {
  bytes: Uint8Array;
  /** Token t lies between entries t and t + 1. */
  offsets: Uint32Array;
}

const TOKENS_PER_TURN = 1024;

export async function tokenTableOf(tokenizer: Tokenizer, vocabularySize: number): Promise<TokenTable> {
  const offsets = new Uint32Array(vocabularySize + 1);
  const parts: Uint8Array[] = [];
  for (let first = 0; first < vocabularySize; first += TOKENS_PER_TURN) {
    const pieces: Uint8Array[] = [];
    for (let token = first; token < Math.min(first + TOKENS_PER_TURN, vocabularySize); token++) {
      const hidden = tokenizer.isSpecial(token) || tokenizer.endTokens.includes(token);
      const piece = hidden ? new Uint8Array() : tokenizer.bytesOf(token);
      pieces.push(piece);
      offsets[token + 1] = offsets[token] + piece.length;
    }
    parts.push(Buffer.concat(pieces));
    await nextTurn();
  }
  return { bytes: Buffer.concat(parts), offsets };
}

export const bytesOf = ({ bytes, offsets }: TokenTable, token: number) =>
  bytes.subarray(offsets[token], offsets[token + 1]);
