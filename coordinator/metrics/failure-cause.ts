import { LethalRequestError, OverloadedError, UnavailableError } from "../engine/engine.ts";

/** Why a request got an error, in the words of the metrics and the log. Unlike a message, it cannot quote a prompt. */
export type FailureCause =
  "unauthenticated" | "invalid" | "too_large" | "not_found" | "overloaded" | "unavailable" | "lethal" | "internal";

export function causeOfEngineFailure(error: unknown): FailureCause {
  if (error instanceof LethalRequestError) return "lethal";
  if (error instanceof OverloadedError) return "overloaded";
  return error instanceof UnavailableError ? "unavailable" : "internal";
}
