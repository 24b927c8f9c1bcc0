// The console uses only public routes. Their paths are relative, so that it works under a proxy's prefix.
import { headersWith, signOut, storedKey } from "./key.ts";

export const SLOTS = ["retention", "decode", "prefill"] as const;
export type Slot = (typeof SLOTS)[number];

export interface Policy {
  slot: Slot;
  name: string;
  summary: string;
  parameters: string[];
  available: boolean;
  reason?: string;
}

/** What does not change while a server runs. */
export interface Server {
  model: string;
  canChat: boolean;
  defaults: Record<Slot, string>;
  policies: Policy[];
}

export const UNREACHABLE = "The server cannot be reached.";

export async function call(path: string, init: RequestInit = {}): Promise<Response> {
  const key = storedKey();
  const response = await fetch(path, { ...init, headers: headersWith(key) }).catch(() => {
    throw new Error(UNREACHABLE);
  });
  if (response.ok) return response;
  if (response.status === 401 && key) signOut();
  const body = await response.json().catch(() => undefined);
  throw new Error(body?.error?.message ?? `The server answered ${response.status}.`);
}

export async function describeServer(): Promise<Server> {
  const [models, tokenizer, { defaults, policies }] = await Promise.all(
    ["v1/models", "tokenizer_info", "v1/policies"].map(async (path) => (await call(path)).json()),
  );
  return { model: models.data[0].id, canChat: tokenizer.chat_template !== null, defaults, policies };
}
