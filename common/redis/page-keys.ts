// The names of KV pages in Redis. docs/offloading.md describes them.
import { createHash } from "node:crypto";
import { cachePlanes, cachesVirtualHeads } from "../model/cache-layout.ts";
import type { ModelConfig } from "../model/config.ts";
import type { PoolType } from "../model/entry-bytes.ts";
import type { Shard } from "../model/shard-plan.ts";

/** Of keys and values alike. Entries of another version are never found, and leave as Redis evicts them. */
export const PAGE_FORMAT = 1;

export const PRIVATE_KEY_PREFIX = `headshard:${PAGE_FORMAT}:private:`;

/** Shared by every server whose pages would hold the same values, whatever its rank count. */
export function sharedKeyPrefix(weights: string, type: PoolType, exact: boolean): string {
  const model = createHash("sha256").update(JSON.stringify([weights, type, exact]));
  return `headshard:${PAGE_FORMAT}:${model.digest("hex").slice(0, 32)}:`;
}

/** A deterministic server takes only pages with the very bits that it would compute. */
export const deterministicKeyPrefix = (shared: string, version: string, cpuForm: string) =>
  `${shared}${version}-${cpuForm}:`;

/** For each of a rank's lists in one stream of a layer, the same name on any rank that holds the same. */
export function listNames(config: ModelConfig, layer: number, shard: Shard, stream = 0): string[] {
  const { attention } = config.layers[layer];
  const { index, count } = shard.tokenSplit;
  const split = count > 1 ? `/${index}of${count}` : "";
  if (attention.kind === "virtual" && cachesVirtualHeads(attention, shard)) return [`${layer}.virtual${split}`];
  const place = stream > 0 ? `${layer}s${stream}` : layer;
  return cachePlanes(config, attention, shard).flatMap(({ heads, every }, plane) =>
    Array.from({ length: heads }, (_, own) => {
      const head = shard.cacheHeads.start + own;
      return `${place}.${every ? `compressed${head}` : plane > 0 ? "rotary" : head}${split}`;
    }),
  );
}

/** `blockHash` stands for the salt and all the tokens up to the block's end. */
export const sharedKey = (prefix: string, blockHash: string, list: string) => `${prefix}${blockHash}:${list}`;
