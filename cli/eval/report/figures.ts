// How each figure is named and printed, in tables and plots alike.
import { formatBytes } from "../../text-layout.ts";
import type { Estimate } from "../statistics.ts";
import type { TaskName } from "../tasks.ts";
import type { Group, Result } from "./summary.ts";

export interface Figure {
  title: string;
  of(result: Result): Estimate | undefined;
  format(value: number): string;
  /** Follows the value, and not its interval. */
  unit?: string;
}

type Key = Exclude<keyof Result, "policy" | "refused" | "task_scores">;

const percent = (digits: number) => (value: number) => (100 * value).toFixed(digits);
/** An interval from two samples can be enormous. */
const fixed = (digits: number) => (value: number) => (value < 1e5 ? value.toFixed(digits) : value.toExponential(0));

function figure(key: Key, title: string, format: Figure["format"], unit?: string): Figure {
  return { title, of: (result) => result[key], format, unit };
}

export const SCORE = figure("score", "Task score", percent(0), "%");
export const SCORE_OF_DENSE = figure("score_of_dense", "Of dense", percent(0), "%");
export const PERPLEXITY = figure("perplexity", "Perplexity", fixed(2));
export const PERPLEXITY_RATIO = figure("perplexity_ratio", "Ratio to dense", fixed(3));
export const AGREEMENT = figure("top1_agreement", "Top-1 agreement", percent(1), "%");
export const DIVERGENCE = figure("kl_lower_bound", "KL lower bound", fixed(4));
export const HELD_BYTES = figure("held_bytes", "KV held", formatBytes);
export const HELD = figure("held_fraction", "Of dense", percent(1), "%");
export const PREFILL_READ = figure("prefill_read_fraction", "Prefill read", percent(0), "%");
export const DECODE_READ = figure("decode_read_fraction", "Decode read", percent(0), "%");
export const FIRST_TOKEN = figure("first_token_seconds", "First token", fixed(2), " s");
export const DECODE_SPEED = figure("decode_tokens_per_second", "Decode tokens/s", fixed(1));

export function taskFigure(task: TaskName): Figure {
  return { ...SCORE, title: task, of: (result) => result.task_scores[task] };
}

/** An interval too narrow to print is left out. */
export function formatEstimate({ format, unit = "" }: Figure, { value, interval }: Estimate): string {
  const [low, high] = interval?.map((end) => format(end)) ?? [];
  return format(value) + unit + (low === high ? "" : ` (${low}-${high})`);
}

export function describeGroup({ prompts }: Group): string {
  if (prompts === "all") return "All lengths";
  return prompts === "file" ? "Prompt file" : `${prompts} tokens`;
}
