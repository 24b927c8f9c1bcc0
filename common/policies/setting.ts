import { UserError } from "../errors.ts";
import type { ModelConfig } from "../model/config.ts";
import type { Shard } from "../model/shard-plan.ts";
import type { Artifacts, CalibratedMethod } from "./artifacts/format.ts";

/** What a policy may know of the server. */
export interface Setting {
  config: ModelConfig;
  shards: readonly Shard[];
  pageEntries: number;
  longestChunk: number;
  artifacts: Artifacts;
  textOf(token: number): string;
}

export function requireArtifact<Method extends CalibratedMethod>({ artifacts }: Setting, method: Method) {
  const artifact = artifacts[method];
  if (artifact) return artifact as NonNullable<Artifacts[Method]>;
  throw new UserError(
    `${method} needs an artifact for this model; make it with \`headshard calibrate ${method} MODEL --text FILE\`, then start the server again`,
  );
}

export function checkKeysAreCached(name: string, { layers }: ModelConfig): void {
  if (layers.every(({ attention }) => attention.kind !== "virtual")) return;
  throw new UserError(`${name} compares real keys, which a model with virtual heads does not cache`);
}
