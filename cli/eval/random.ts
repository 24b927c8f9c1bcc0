import { createHash } from "node:crypto";
import { Random } from "../../worker/selftest/random.ts";

/** Each part of a run has its own generator, so that adding a task or a length changes no other prompt. */
export function randomFor(seed: number, ...names: (string | number)[]): Random {
  const digest = createHash("sha256").update([seed, ...names].join(" "));
  return new Random(digest.digest().readInt32LE());
}
