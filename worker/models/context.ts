import type { ModelConfig } from "../../common/model/config.ts";
import type { Shard } from "../../common/model/shard-plan.ts";
import type { Device } from "../../kernels/device.ts";
import type { IntBuffer } from "../../kernels/int-buffer.ts";
import type { PageDirectory, Program } from "../../kernels/program.ts";
import type { KvCache } from "../kv/kv-cache.ts";
import type { WeightLoader } from "../weight-loader.ts";
import type { Workspace } from "./workspace.ts";

/** What the parts of a model are built from. */
export interface LoadContext {
  device: Device;
  config: ModelConfig;
  shard: Shard;
  shards: readonly Shard[];
  weights: WeightLoader;
  workspace: Workspace;
  cache: KvCache;
}

/** The tokens of one step, one per row. */
export interface Batch {
  rows: number;
  tokens: IntBuffer;
  positions: IntBuffer;
  directory: PageDirectory;
}

/** A loaded part of a model: records its operations for one step. It allocates nothing. */
export type Stage = (program: Program, batch: Batch) => void;
