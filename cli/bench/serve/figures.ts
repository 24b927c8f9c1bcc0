import { percentilesOf } from "../rates.ts";
import type { Completed, Outcome } from "./target.ts";

/** vLLM's names: time to first token, time per output token after it, inter-token latency, end-to-end latency. */
export const METRICS = ["ttft", "tpot", "itl", "e2el"] as const;
export type Metric = (typeof METRICS)[number];

/** The most milliseconds that a good request takes. */
export type Objectives = Partial<Record<Metric, number>>;

/** In milliseconds: `mean`, `max`, and a key such as `p99` for each percentile. */
export type Distribution = Record<string, number>;

/** Throughputs are per second, of the completed requests, from the first request's start to the last one's end. */
export interface Figures {
  completed: number;
  refused: number;
  failed: number;
  /** The commonest reasons. */
  errors: { message: string; count: number }[];
  duration_seconds: number;
  total_input_tokens: number;
  total_output_tokens: number;
  cached_tokens: number;
  request_throughput: number;
  output_throughput: number;
  total_token_throughput: number;
  /** These two are null without objectives. */
  good_requests: number | null;
  request_goodput: number | null;
  /** Null where nothing was measured. */
  latency_ms: Record<Metric, Distribution | null>;
}

/** Of a request's own gaps, this percentile is held to the `itl` objective. */
const GAP_PERCENTILE = 99;
const KEPT_ERRORS = 5;

const SAMPLES: Record<Metric, (request: Completed) => number[]> = {
  ttft: ({ startedAt, firstTokenAt }) => [firstTokenAt - startedAt],
  tpot: ({ firstTokenAt, endedAt, outputTokens }) =>
    outputTokens > 1 ? [(endedAt - firstTokenAt) / (outputTokens - 1)] : [],
  itl: ({ gaps }) => gaps,
  e2el: ({ startedAt, endedAt }) => [endedAt - startedAt],
};

const sum = (values: number[]) => values.reduce((total, value) => total + value, 0);

function distributionOf(values: number[], percents: number[]): Distribution | null {
  if (values.length === 0) return null;
  const at = percentilesOf(values);
  const percentiles = Object.fromEntries(percents.map((percent) => [`p${percent}`, at(percent)]));
  return { mean: sum(values) / values.length, ...percentiles, max: at(100) };
}

function isGood(request: Completed, objectives: Objectives): boolean {
  return METRICS.every((metric) => {
    const [limit, values] = [objectives[metric], SAMPLES[metric](request)];
    return limit === undefined || values.length === 0 || percentilesOf(values)(GAP_PERCENTILE) <= limit;
  });
}

function commonest(messages: string[]): Figures["errors"] {
  const counts = new Map<string, number>();
  for (const message of messages) counts.set(message, (counts.get(message) ?? 0) + 1);
  const errors = [...counts].map(([message, count]) => ({ message, count }));
  return errors.sort((a, b) => b.count - a.count).slice(0, KEPT_ERRORS);
}

export function figuresOf(outcomes: Outcome[], percents: number[], objectives: Objectives): Figures {
  const completed = outcomes.filter((outcome) => outcome.status === "completed");
  const errors = outcomes.flatMap((outcome) => (outcome.status === "failed" ? [outcome.error] : []));
  const start = percentilesOf(outcomes.map(({ startedAt }) => startedAt))(0);
  const end = percentilesOf(outcomes.map(({ endedAt }) => endedAt))(100);
  const seconds = (end - start) / 1000;
  const total = (key: "promptTokens" | "outputTokens" | "cachedTokens") => sum(completed.map((each) => each[key]));
  const good = Object.keys(objectives).length > 0 ? completed.filter((each) => isGood(each, objectives)).length : null;
  const latencies = METRICS.map((metric) => [metric, distributionOf(completed.flatMap(SAMPLES[metric]), percents)]);
  return {
    completed: completed.length,
    refused: outcomes.filter(({ status }) => status === "refused").length,
    failed: errors.length,
    errors: commonest(errors),
    duration_seconds: seconds,
    total_input_tokens: total("promptTokens"),
    total_output_tokens: total("outputTokens"),
    cached_tokens: total("cachedTokens"),
    request_throughput: completed.length / seconds,
    output_throughput: total("outputTokens") / seconds,
    total_token_throughput: (total("promptTokens") + total("outputTokens")) / seconds,
    good_requests: good,
    request_goodput: good === null ? null : good / seconds,
    latency_ms: Object.fromEntries(latencies),
  };
}
