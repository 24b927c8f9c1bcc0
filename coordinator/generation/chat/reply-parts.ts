import { randomInt } from "node:crypto";

/** A call, or what is new in one. Only its first piece has `id` and `name`. */
export interface CallPiece {
  index: number;
  id?: string;
  name?: string;
  /** JSON, as the model wrote it. */
  arguments: string;
}

export interface ReplyParts {
  text: string;
  reasoning?: string;
  toolCalls?: CallPiece[];
}

/** Sorts the text after a reply's reasoning into `parts`. The result does not depend on how that text is cut. */
export interface CallReader {
  push(text: string, parts: ReplyParts): void;
  end(parts: ReplyParts): void;
  /** The reply so far has calls, and all are whole. */
  readonly called: boolean;
}

export function addReasoning(parts: ReplyParts, text: string | undefined): void {
  if (text) parts.reasoning = (parts.reasoning ?? "") + text;
}

export function addCallPiece(parts: ReplyParts, piece: CallPiece): void {
  parts.toolCalls ??= [];
  const last = parts.toolCalls.at(-1);
  if (last?.index === piece.index) last.arguments += piece.arguments;
  else parts.toolCalls.push(piece);
}

const ID_CHARACTERS = "ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789";

/** Nine letters and digits, since Mistral's templates refuse any other id when it comes back. */
export function newCallId(): string {
  return Array.from({ length: 9 }, () => ID_CHARACTERS[randomInt(ID_CHARACTERS.length)]).join("");
}
