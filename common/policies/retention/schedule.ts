// What the coordinator knows of a retention policy: when it acts, and the most that it keeps. What it keeps is decided
// on the ranks, by the file of the same name in worker/policies/.
import type { z } from "zod";
import { cachePlanes } from "../../model/cache-layout.ts";
import { globalLayers, unitCount, unitsOn } from "../../model/cache-units.ts";
import { indicesOf } from "../../model/shard-plan.ts";
import type { Setting } from "../setting.ts";

/** The policy acts once `position` tokens are computed, before the next. */
export interface Stop {
  position: number;
  /** It looks at this many rows before the stop, all of them after the previous one. */
  watched?: number;
  /** It is told the summed log-probability of this many tokens before the stop. */
  scored?: number;
  /** At most this many entries per head are left, as a mean over the fullest rank. Without it nothing changes. */
  kept?: number;
}

export interface Schedule<Settings = unknown> {
  /** For the ranks, as JSON. */
  settings: Settings;
  /** Also for the ranks, but the same for every request, and so sent once. */
  artifact?: unknown;
  /** Takes 0, or the position of the stop before. */
  stopAfter(previous: number): Stop | undefined;
  /** From here on, entries differ from dense ones even before a stop. */
  denseUntil?: number;
  /** The prompt's positions in the order that they are computed, if that is not each once. */
  order?: number[];
  /** Given by a policy that renumbers: the positions that the prompt ends up with, and the most that it needs. */
  positions?: { final: number; most: number };
}

export interface Job {
  /** Without the holdout. */
  prompt: readonly number[];
  /** The tokens expected after it. */
  reply: number;
  /** The server's `max_model_len`. */
  maxLength: number;
}

export interface Planner<Settings = unknown> {
  /** Nothing, if the request stays dense. */
  plan(job: Job): Schedule<Settings> | undefined;
  /** It takes prompts longer than the context. */
  extendsContext?: boolean;
  /** Its entries have biases on their logits, which only dense attention adds. */
  biases?: boolean;
}

export interface RetentionMethod<Shape extends z.ZodRawShape = z.ZodRawShape, Settings = unknown> {
  parameters: Shape;
  /** Refuses what cannot work whatever the prompt. */
  prepare(parameters: z.output<z.ZodObject<Shape>>, setting: Setting): Planner<Settings>;
}

export type SettingsOf<Method> = Method extends RetentionMethod<infer _, infer Settings> ? Settings : never;

export const retentionMethod = <Shape extends z.ZodRawShape, Settings>(method: RetentionMethod<Shape, Settings>) =>
  method;

export const once = (stop: Stop) => (previous: number) => (previous === 0 ? stop : undefined);

/** The next multiple of `step`, but `end` at the latest. */
export const nextMultiple = (previous: number, step: number, end = Number.POSITIVE_INFINITY) =>
  Math.min(end, (Math.floor(previous / step) + 1) * step);

/** A stop's `kept`, for heads that differ. Each width of entry has a pool of its own, so the fullest of those counts. */
export function keptOnFullestRank(
  { config, shards, pageEntries }: Setting,
  entriesOf: (layer: number, unit: number) => number,
): number {
  let most = 0;
  for (const shard of shards) {
    const pools = new Map<number, { pages: number; lists: number }>();
    for (const layer of globalLayers(config)) {
      const units = indicesOf(unitsOn(config, layer, shard));
      const pages = units.reduce((sum, unit) => sum + Math.ceil(entriesOf(layer, unit) / pageEntries), 0);
      for (const { heads, width } of cachePlanes(config, config.layers[layer].attention, shard)) {
        const pool = pools.get(width) ?? { pages: 0, lists: 0 };
        pool.pages += unitCount(config, layer) === 1 ? heads * pages : pages;
        pool.lists += heads;
        pools.set(width, pool);
      }
    }
    for (const { pages, lists } of pools.values()) most = Math.max(most, Math.ceil(pages / lists) * pageEntries);
  }
  return most;
}
