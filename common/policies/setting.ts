import { UserError } from "../errors.ts";
import type { ModelConfig } from "../model/config.ts";
import { usesElAttention } from "../model/el-attention.ts";
import type { Shard } from "../model/shard-plan.ts";
import { type Artifacts, type CalibratedMethod, METHODS_OF_ANY_CACHE } from "./artifacts/format.ts";

/** What a policy may know of the server. */
export interface Setting {
  config: ModelConfig;
  shards: readonly Shard[];
  pageEntries: number;
  longestChunk: number;
  artifacts: Artifacts;
  textOf(token: number): string;
}

export function requireArtifact<Method extends CalibratedMethod>({ artifacts, config }: Setting, method: Method) {
  const artifact = artifacts[method];
  if (artifact) return artifact as NonNullable<Artifacts[Method]>;
  if (usesElAttention(config) && !METHODS_OF_ANY_CACHE.includes(method)) {
    throw new UserError(
      `${method} needs an artifact that describes ordinary keys and values, and so --el-attention off`,
    );
  }
  throw new UserError(
    `${method} needs an artifact for this model; make it with \`headshard calibrate ${method} MODEL --text FILE\`, then start the server again`,
  );
}

export function checkKeysAreCached(name: string, { layers }: ModelConfig): void {
  if (layers.every(({ attention }) => attention.kind !== "virtual")) return;
  throw new UserError(`${name} compares real keys, which a model with virtual heads does not cache`);
}
