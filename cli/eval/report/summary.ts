// The report's data: what was measured, and each policy's figures over it.
import type { Measurement } from "../measure.ts";
import type { Policy } from "../policies.ts";
import type { SpeedRun } from "../speed.ts";
import { clusterMean, type Estimate, geometricMean, mean, transform, wilson } from "../statistics.ts";
import type { TaskName } from "../tasks.ts";
import { warningsOf } from "./warnings.ts";

export interface Evaluation {
  model: string;
  max_model_len: number;
  seed: number;
  /** The files, as they were named. */
  text?: string;
  prompts?: string;
  policies: Policy[];
  lengths: number[];
  tasks: TaskName[];
  depths: number[];
  /** Why the evaluation ended early, if it did. */
  stopped?: string;
  measurements: Measurement[];
  speed_runs: SpeedRun[];
}

export interface Score extends Estimate {
  solved: number;
  prompts: number;
}

/** A figure that was not measured is absent. */
export interface Result {
  policy: string;
  /** How many prompts the server refused. */
  refused: number;
  score?: Score;
  score_of_dense?: Estimate;
  task_scores: Partial<Record<TaskName, Score>>;
  perplexity?: Estimate;
  perplexity_ratio?: Estimate;
  top1_agreement?: Estimate;
  kl_lower_bound?: Estimate;
  held_bytes?: Estimate;
  held_fraction?: Estimate;
  prefill_read_fraction?: Estimate;
  decode_read_fraction?: Estimate;
  first_token_seconds?: Estimate;
  decode_tokens_per_second?: Estimate;
}

export interface Group {
  /** A length in tokens, `all` for the lengths together, or `file` for the prompts of a file. */
  prompts: number | "all" | "file";
  results: Result[];
}

export interface Report extends Evaluation {
  warnings: string[];
  groups: Group[];
}

const present = <T>(values: (T | undefined)[]) => values.filter((value) => value !== undefined);
const notNegative = (estimate?: Estimate) => transform(estimate, (value) => Math.max(value, 0));
const asShare = (estimate?: Estimate) => transform(notNegative(estimate), (value) => Math.min(value, 1));

export function scoreOf(measurements: Measurement[]): Score | undefined {
  const outcomes = present(measurements.map(({ solved }) => solved));
  const [solved, prompts] = [outcomes.filter(Boolean).length, outcomes.length];
  return prompts > 0 ? { ...wilson(solved, prompts), solved, prompts } : undefined;
}

/** Over the prompts that both answered, with dense's score taken as exact. */
function scoreOfDense(measurements: Measurement[]): Estimate | undefined {
  const shared = measurements.filter(({ dense_solved }) => dense_solved !== undefined);
  const denseScore = shared.filter(({ dense_solved }) => dense_solved).length / shared.length;
  return denseScore > 0 ? transform(scoreOf(shared), (score) => score / denseScore) : undefined;
}

function continuationFigures(measurements: Measurement[]) {
  const scored = present(measurements.map(({ scored }) => scored));
  const compared = present(scored.map(({ tokens, against_dense }) => against_dense && { tokens, ...against_dense }));
  const perToken = (key: keyof (typeof compared)[number]) =>
    clusterMean(compared.map((sums) => ({ sum: sums[key], count: sums.tokens })));
  return {
    perplexity: transform(clusterMean(scored.map(({ loss, tokens }) => ({ sum: loss, count: tokens }))), Math.exp),
    perplexity_ratio: transform(perToken("extra_loss"), Math.exp),
    top1_agreement: asShare(perToken("top1_agreements")),
    kl_lower_bound: notNegative(perToken("kl_lower_bound")),
  };
}

function memoryFigures(measurements: Measurement[]) {
  // A scored continuation stays in the cache and would blur the budget, so answered prompts count if there are any.
  const answered = measurements.filter(({ solved }) => solved !== undefined);
  const usages = present((answered.length > 0 ? answered : measurements).map(({ kv }) => kv));
  // Bytes vary with the prompts' lengths, so the interval belongs to the fraction.
  const heldBytes = mean(usages.map((kv) => kv.held_bytes));
  return {
    held_bytes: heldBytes && { value: heldBytes.value },
    held_fraction: notNegative(clusterMean(usages.map((kv) => ({ sum: kv.held_bytes, count: kv.dense_bytes })))),
    prefill_read_fraction: notNegative(mean(usages.map((kv) => kv.prefill_read_fraction))),
    // Scoring a continuation decodes nothing.
    decode_read_fraction: notNegative(mean(present(answered.map(({ kv }) => kv?.decode_read_fraction)))),
  };
}

function resultOf(policy: string, tasks: TaskName[], measurements: Measurement[], runs: SpeedRun[]): Result {
  const taskScore = (name: TaskName) => [name, scoreOf(measurements.filter(({ task }) => task === name))];
  return {
    policy,
    refused: measurements.filter(({ refused }) => refused).length,
    score: scoreOf(measurements),
    score_of_dense: scoreOfDense(measurements),
    task_scores: Object.fromEntries(tasks.map(taskScore)),
    ...continuationFigures(measurements),
    ...memoryFigures(measurements),
    first_token_seconds: geometricMean(present(runs.map((run) => run.first_token_seconds))),
    decode_tokens_per_second: geometricMean(present(runs.map((run) => run.decode_tokens_per_second))),
  };
}

function groupOf({ policies, tasks, measurements, speed_runs }: Evaluation, prompts: Group["prompts"]): Group[] {
  const belongs = ({ length }: { length?: number }) =>
    prompts === "all" ? length !== undefined : (length ?? "file") === prompts;
  // Times at different lengths have no mean worth reading.
  const [measured, runs] = [measurements.filter(belongs), prompts === "all" ? [] : speed_runs.filter(belongs)];
  const results = policies.map(({ label }) => {
    const isOurs = ({ policy }: { policy: string }) => policy === label;
    return resultOf(label, tasks, measured.filter(isOurs), runs.filter(isOurs));
  });
  return measured.length > 0 ? [{ prompts, results }] : [];
}

export function summarise(evaluation: Evaluation): Report {
  const byLength = evaluation.lengths.flatMap((length) => groupOf(evaluation, length));
  const together = byLength.length > 1 ? groupOf(evaluation, "all") : [];
  const groups = [...byLength, ...together, ...groupOf(evaluation, "file")];
  const { measurements, speed_runs, ...settings } = evaluation;
  return { ...settings, warnings: warningsOf(evaluation), groups, measurements, speed_runs };
}
