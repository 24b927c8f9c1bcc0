// What the coordinator knows of a prefill or decode policy. The file of the same name in worker/policies/ does the reading.
import type { z } from "zod";
import type { Setting } from "../setting.ts";

export interface Reading<Settings = unknown> {
  /** For the ranks, as JSON. */
  settings: Settings;
  /** Also for the ranks, but the same for every request, and so sent once. */
  artifact?: unknown;
  /** It must see this many of the prompt's last rows computed. */
  watched?: number;
  /** It chooses for blocks of so many rows, so a chunk of the prompt ends on a multiple of it. */
  alignment?: number;
  /** A multiple of the alignment. A longer chunk of the prompt would take too much working memory. */
  longestChunk?: number;
  /** Each time so many tokens are decoded, they are computed again densely. */
  rectifyEvery?: number;
  /** The entries per head that a step reads of a context, if it leaves the other pages alone. */
  entriesRead?(context: number): number;
}

export interface ReadingMethod<Shape extends z.ZodRawShape = z.ZodRawShape, Settings = unknown> {
  parameters: Shape;
  /** A parameter that names another method, whose own are then written `NAME.key`, and come to `prepare` as `nested`. */
  nests?: string;
  /**
   * Refuses what cannot work whatever the prompt. The result takes the prompt's length, without the holdout, and gives
   * nothing if such a prompt stays dense.
   */
  prepare(
    parameters: z.output<z.ZodObject<Shape>>,
    setting: Setting,
    nested: Map<string, string>,
  ): (length: number) => Reading<Settings> | undefined;
}

/** One for all, or by layer and query head. */
export type HeadValues = number | number[][];

export const readingMethod = <Shape extends z.ZodRawShape, Settings>(method: ReadingMethod<Shape, Settings>) => method;
