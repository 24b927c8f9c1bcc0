import type { Program } from "../../../kernels/program.ts";
import type { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../../models/context.ts";
import type { AttentionWeights } from "./attention-weights.ts";
import type { CacheEditor } from "./cache-editor.ts";
import type { Recording } from "./recording.ts";
import type { Workbench } from "./workbench.ts";

/** What a policy takes from the forward pass, for the rows that its stops watch. */
export interface Watch {
  /** Values per row. 0 leaves a layer out. */
  width(layer: number): number;
  /** Runs just before the layer attends. */
  record(program: Program, layer: number, firstRow: number, rows: number, target: View): void;
}

/** One stop of one sequence. */
export interface Turn {
  position: number;
  /** The schedule's bound. Without one, nothing may be changed. */
  kept: number | undefined;
  logprob: number;
  cache: CacheEditor;
  /** For a policy that watches the queries. */
  attention: AttentionWeights;
  /** Present if the stop watches any rows. */
  recording?: Recording;
  bench: Workbench;
}

/** A rank's part of one sequence's policy. Ranks that share a unit must decide alike, and all must reduce alike. */
export interface Retainer {
  watch?: Watch;
  /** Hides entries from each `block` of tokens: of the earlier ones it reads the first block and the newest, `reads` in all. */
  spans?: { block: number; reads(layer: number, unit: number, position: number): number };
  /** Computes the prompt as separate windows and compares them, so the first must be read as the others are. */
  splitsPrompt?: boolean;
  act(turn: Turn): Promise<void> | void;
}

/** Called once, with the policy's artifact if it has one. The result is called for each sequence. */
export type RetentionPolicy<Settings, Artifact = never> = (
  context: LoadContext,
  artifact: Artifact,
) => (settings: Settings) => Retainer;
