import type { ModelConfig } from "../../common/model/config.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import type { DeviceKind } from "../../common/ranks/settings.ts";
import type { Device } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { Program, Runs } from "../../kernels/program.ts";
import type { View } from "../../kernels/view.ts";
import type { KvCache, LayerCache } from "../kv/kv-cache.ts";
import type { Gaps, PageDirectoryWriter } from "../kv/page-directory.ts";
import type { SequenceCache } from "../kv/sequence-cache.ts";
import type { WeightLoader } from "../weight-loader.ts";
import type { Tally } from "./architectures/tally.ts";
import type { Rotary } from "./rotary.ts";
import type { Workspace } from "./workspace.ts";

/** What the parts of a model are built from. */
export interface LoadContext {
  device: Device;
  deviceKind: DeviceKind;
  /** A token's bits must not depend on the chunk that it is in. */
  invariant: boolean;
  config: ModelConfig;
  shard: Shard;
  shards: readonly Shard[];
  weights: WeightLoader;
  workspace: Workspace;
  cache: KvCache;
  /** What each layer's attention reads: the normed residual stream, whole on every rank. */
  attentionInput: View;
  /** Present if the model counts what it reads. */
  tally?: Tally;
}

/** A branch of the residual stream reads the whole input and writes this rank's `branchColumns` of the output. */
export interface Branch {
  input: View;
  output: View;
}

export interface AttentionBranch extends Branch {
  cache: LayerCache;
  rotary: Rotary;
}

/** Rows of one sequence that read the same lists: a chunk, or part of one. */
export interface Segment {
  position: number;
  rows: number;
  /** Its lists hold every token as it was computed, and no policy needs its queries. */
  plain: boolean;
  gaps?: Gaps;
  /** Lets a policy take what it needs, just before the layer attends. */
  record?: (program: Program, layer: number) => void;
  /** Returns false for a layer that it leaves to dense attention. `place` is the segment's in the batch. */
  attendSparsely?: (layer: number, place: number) => boolean;
}

/** The rows of one chunk. Where no policy cuts chunks, there is one for each segment. */
export interface Run {
  sequence: SequenceCache;
  firstRow: number;
  rows: number;
  position: number;
}

/** The tokens of one step, one per row. */
export interface Batch {
  rows: number;
  segments: readonly Segment[];
  runs: readonly Run[];
  /** The same on the device, if the model has state. */
  stateRuns: Runs;
  tokens: IntBuffer;
  /** By cache group. */
  positions: readonly IntBuffer[];
  directory: PageDirectoryWriter;
}

/** A loaded part of a model: records its operations for one step. It takes no device memory. */
export type Stage = (program: Program, batch: Batch) => void;

export function inOrder(...stages: (Stage | undefined)[]): Stage {
  const present = stages.filter((stage) => stage !== undefined);
  return (program, batch) => {
    for (const stage of present) stage(program, batch);
  };
}
