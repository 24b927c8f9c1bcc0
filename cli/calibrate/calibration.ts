// What a method is given, and what it gives back.
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import type { ModelFlags } from "../flags/model.ts";
import type { BuildRanks } from "../serve.ts";
import type { Corpus } from "./corpus.ts";

export interface CalibrateFlags extends ModelFlags {
  text?: string[];
  out?: string;
  threads?: number;
}

export interface Calibration<Flags = unknown> {
  checkpoint: Checkpoint;
  /** `corpus.windows(count, length)` gives token windows of the user's text. */
  corpus: Corpus;
  /** The method's own. */
  flags: Flags;
  threads: number;
  /** To be awaited before the kernels are used. */
  buildRanks: BuildRanks;
  onProgress(stage: string, share: number): void;
}

export interface Calibrated {
  /** In the method's schema in common/policies/artifacts/format.ts. */
  data: unknown;
  /** These two are reported, and kept in the artifact for people to read. */
  settings?: Record<string, unknown>;
  measures?: Record<string, number>;
}
