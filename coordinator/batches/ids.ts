import { randomBytes } from "node:crypto";

export type IdPrefix = "file-" | "batch_";

let lastMs = 0;

/** Ids sort by age, so a page can start after one that has since been deleted. */
export function newId(prefix: IdPrefix): string {
  lastMs = Math.max(lastMs + 1, Date.now());
  return prefix + lastMs.toString(16).padStart(12, "0") + randomBytes(10).toString("hex");
}

/** Nothing else that a client sends may become part of a key. */
export function isId(prefix: IdPrefix, text: string): boolean {
  return text.startsWith(prefix) && /^[0-9a-f]{32}$/.test(text.slice(prefix.length));
}

export const nowSeconds = () => Math.floor(Date.now() / 1000);
