import type { Tokenizer } from "../text/text-model.ts";

export function tokenBytes(tokenizer: Tokenizer, token: number): Buffer {
  const bytes = tokenizer.bytesOf(token);
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.byteLength);
}

export function codePointCount(text: string): number {
  let count = 0;
  for (const _ of text) count++;
  return count;
}

/** The text to echo for a prompt, and where each token starts in it. `written` is the prompt as the client sent it. */
export function placePrompt(
  tokenizer: Tokenizer,
  prompt: readonly number[],
  written: string | undefined,
): { text: string; offsets: number[] } {
  const stream = tokenizer.stream([], false);
  let decoded = "";
  let position = 0;
  const offsets = prompt.map((token) => {
    const start = position;
    const piece = stream.push(token);
    decoded += piece;
    position += codePointCount(piece);
    return start;
  });
  decoded += stream.flush();
  if (written === undefined) return { text: decoded, offsets };

  // What the tokenizer put in front, such as a BOS, takes up no room in the client's text.
  const added = codePointCount(decoded.slice(0, Math.max(0, decoded.lastIndexOf(written))));
  const length = codePointCount(written);
  return { text: written, offsets: offsets.map((offset) => Math.min(Math.max(offset - added, 0), length)) };
}
