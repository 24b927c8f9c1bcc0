import type { GrammarState } from "../../engine/engine.ts";
import type { GrammarSource } from "../notation/rules.ts";

/** Each is answered, in order, with the state that it leads to. */
export type Question =
  | { kind: "compile"; key: string; source: GrammarSource }
  | { kind: "start"; key: string; cursor: number; tokens: readonly number[] }
  | { kind: "advance"; cursor: number; token: number };

export type Notice = { kind: "close"; cursor: number } | { kind: "forget"; key: string };

/** After a failure the engine's memory cannot be trusted, and the thread is ended. */
export type Answer = GrammarState | { failure: string };
