import { isUtf8 } from "node:buffer";
import type { ScoredToken } from "../engine/engine.ts";
import type { PlacedToken } from "../generation/choice.ts";
import { tokenBytes } from "../generation/token-text.ts";
import type { Tokenizer } from "../text/text-model.ts";

export function completionLogprobs(tokens: readonly PlacedToken[], tokenizer: Tokenizer): object {
  return {
    tokens: tokens.map(({ token }) => label(tokenBytes(tokenizer, token))),
    token_logprobs: tokens.map(({ logprob }) => logprob ?? null),
    top_logprobs: tokens.map((scored) => alternatives(scored, tokenizer)),
    text_offset: tokens.map(({ textOffset }) => textOffset),
  };
}

export function chatLogprobs(tokens: readonly PlacedToken[], tokenizer: Tokenizer): object {
  const entry = ({ token, logprob }: ScoredToken) => {
    const bytes = tokenBytes(tokenizer, token);
    return { token: label(bytes), logprob, bytes: [...bytes] };
  };
  return { content: tokens.map((scored) => ({ ...entry(scored), top_logprobs: scored.top?.map(entry) ?? [] })) };
}

/** The likeliest tokens and the actual one, by label. An alternative whose label is taken goes by its id. */
function alternatives({ token, logprob, top = [] }: ScoredToken, tokenizer: Tokenizer): Record<string, number> | null {
  if (logprob === undefined) return null;
  const actual = label(tokenBytes(tokenizer, token));
  const entries = new Map<string, number>();
  for (const other of top) {
    const name = label(tokenBytes(tokenizer, other.token));
    const taken = other.token !== token && (name === actual || entries.has(name));
    entries.set(taken ? `token_id:${other.token}` : name, other.logprob);
  }
  return Object.fromEntries(entries.set(actual, logprob));
}

/** Part of a character is spelt as OpenAI spells it, since all such parts would otherwise print as U+FFFD. */
function label(bytes: Buffer): string {
  return isUtf8(bytes) ? bytes.toString() : `bytes:${bytes.toString("hex").replace(/../g, "\\x$&")}`;
}
