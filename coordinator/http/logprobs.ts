import { isUtf8 } from "node:buffer";
import type { ScoredToken } from "../engine/engine.ts";
import type { PlacedToken } from "../generation/choice.ts";
import { tokenBytes } from "../generation/token-text.ts";
import type { Tokenizer } from "../text/text-model.ts";

type Naming = (token: number) => string;

export function completionLogprobs(tokens: readonly PlacedToken[], tokenizer: Tokenizer, byId = false): object {
  const nameOf = naming(tokenizer, byId);
  return {
    tokens: tokens.map(({ token }) => nameOf(token)),
    token_logprobs: tokens.map(({ logprob }) => logprob ?? null),
    top_logprobs: tokens.map((scored) => alternatives(scored, nameOf)),
    text_offset: tokens.map(({ textOffset }) => textOffset),
  };
}

export function chatLogprobs(tokens: readonly PlacedToken[], tokenizer: Tokenizer, byId = false): object {
  const nameOf = naming(tokenizer, byId);
  const entry = ({ token, logprob }: ScoredToken) => ({
    token: nameOf(token),
    logprob,
    bytes: [...tokenizer.bytesOf(token)],
  });
  return { content: tokens.map((scored) => ({ ...entry(scored), top_logprobs: scored.top?.map(entry) ?? [] })) };
}

/** vLLM's form: for each token, itself and the likeliest by id. Only those among the likeliest have a rank. */
export function promptLogprobs(tokens: readonly ScoredToken[], tokenizer: Tokenizer): (object | null)[] {
  const nameOf = naming(tokenizer, false);
  const entry = ({ token, logprob }: ScoredToken, rank: number | null) => [
    token,
    { logprob, rank, decoded_token: nameOf(token) },
  ];
  return tokens.map((scored) => {
    if (scored.logprob === undefined) return null;
    return Object.fromEntries([entry(scored, null), ...(scored.top ?? []).map((other, at) => entry(other, at + 1))]);
  });
}

/** The likeliest tokens and the actual one, by label. An alternative whose label is taken goes by its id. */
function alternatives({ token, logprob, top = [] }: ScoredToken, nameOf: Naming): Record<string, number> | null {
  if (logprob === undefined) return null;
  const actual = nameOf(token);
  const entries = new Map<string, number>();
  for (const other of top) {
    const name = nameOf(other.token);
    const taken = other.token !== token && (name === actual || entries.has(name));
    entries.set(taken ? `token_id:${other.token}` : name, other.logprob);
  }
  return Object.fromEntries(entries.set(actual, logprob));
}

function naming(tokenizer: Tokenizer, byId: boolean): Naming {
  return (token) => (byId ? `token_id:${token}` : label(tokenBytes(tokenizer, token)));
}

/** Part of a character is spelt as OpenAI spells it, since all such parts would otherwise print as U+FFFD. */
function label(bytes: Buffer): string {
  return isUtf8(bytes) ? bytes.toString() : `bytes:${bytes.toString("hex").replace(/../g, "\\x$&")}`;
}
