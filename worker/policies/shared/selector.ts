import type { LoadContext } from "../../models/context.ts";
import type { CacheEditor } from "./cache-editor.ts";
import type { Rows } from "./rows.ts";
import type { Unit } from "./units.ts";
import type { Workbench } from "./workbench.ts";

/** What all of a rank's sequences with a policy share. */
export interface PolicyTools {
  context: LoadContext;
  layers: ReadonlyMap<number, readonly Unit[]>;
  bench: Workbench;
}

/**
 * A rank's part of one sequence's prefill or decode policy. But for `prepare`, it only records operations. Ranks that
 * share a unit must reduce alike, so what decides whether they do may depend on the position but not on a list's length.
 */
export interface Selector {
  /** It takes an entry's place for its position, so it stands aside once a retention policy has thinned the lists. */
  needsEveryToken?: boolean;
  /** It chooses for so many rows at once. A chunk that starts inside such a block is cut at the block's end. */
  block?: number;
  /** Before each step that it decodes in. It may run the device. */
  prepare?(cache: CacheEditor): Promise<void>;
  /** For a decode policy: rows of the prompt, or rows that are rectified, before they attend. */
  observe?(rows: Rows, layer: number): void;
  /** Returns false to leave this layer dense. A decode policy gets one row. */
  attend(rows: Rows, layer: number, place: number): boolean;
  /** Gives up what it keeps about the entries: after an eviction, and at the sequence's end. */
  forget?(): void;
}

export interface Span {
  decodeFrom: number;
  finalLength: number;
}

/** Called once. The result is called for each sequence, with the policy's artifact if that needs one. */
export type ReadingPolicy<Settings, Artifact = never> = (
  tools: PolicyTools,
) => (settings: Settings, span: Span, artifact: Artifact) => Selector;
