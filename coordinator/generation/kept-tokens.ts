// Which of a prompt's tokens each cache head still held when a reply ended.
import { globalLayers, unitCount } from "../../common/model/cache-units.ts";
import type { ModelConfig } from "../../common/model/config.ts";
import { indicesOf } from "../../common/model/shard-plan.ts";
import type { KeptByUnit, TokenRequest } from "../engine/engine.ts";
import { InvalidRequestError } from "./errors.ts";
import { limits } from "./limits.ts";

export const KEPT_FIELD = "return_kept_tokens";

export interface KeptByHeads {
  layer: number;
  cacheHeads: number[];
  /** Of prompt positions, each without its end. */
  ranges: [number, number][];
}

/** Makes the engine report what it keeps for this job, unless that report could be too large. */
export function askForKept(config: ModelConfig, job: TokenRequest): void {
  const units = globalLayers(config).reduce((sum, layer) => sum + unitCount(config, layer), 0);
  const most = Math.floor(limits.keptEntries / units);
  if (job.prompt.length + job.maxTokens > most) {
    throw new InvalidRequestError(
      `On this model ${KEPT_FIELD} covers at most ${most} tokens, but the prompt has ${job.prompt.length} and the reply may have ${job.maxTokens}. Shorten the prompt or lower max_tokens.`,
      KEPT_FIELD,
    );
  }
  if (job.retention) job.retention.reportKept = true;
}

/** A policy that reads the prompt in chunks may hold a position twice, and out of order. */
function toRanges(positions: readonly number[], length: number): [number, number][] {
  const ranges: [number, number][] = [];
  for (const position of Uint32Array.from(positions).sort()) {
    if (position >= length) break;
    const last = ranges.at(-1);
    if (last && position <= last[1]) last[1] = position + 1;
    else ranges.push([position, position + 1]);
  }
  return ranges;
}

/** The engine leaves out the units that no policy touched, which hold everything. */
export function keptByHeads(
  config: ModelConfig,
  promptLength: number,
  kept: readonly KeptByUnit[] = [],
): KeptByHeads[] {
  const touched = new Map(kept.map(({ layer, unit, positions }) => [`${layer} ${unit}`, positions]));
  return globalLayers(config).flatMap((layer) => {
    const count = unitCount(config, layer);
    return indicesOf({ start: 0, count }).map((unit): KeptByHeads => {
      const positions = touched.get(`${layer} ${unit}`);
      return {
        layer,
        cacheHeads: count === 1 ? indicesOf({ start: 0, count: config.cacheHeads }) : [unit],
        ranges: positions ? toRanges(positions, promptLength) : [[0, promptLength]],
      };
    });
  });
}
