import { formatBytes, formatTable } from "../../text-layout.ts";
import type { Figures } from "./load.ts";

export interface Report {
  cpu?: string;
  ranks: number;
  threads_per_rank: number;
  kv_cache_memory_bytes: number;
  requests: number;
  concurrency: number;
  prompt_tokens: number;
  output_tokens: number;
  variants: { name: string; parameters: number; median: Figures; runs: Figures[] }[];
}

export interface Measure {
  key: keyof Figures;
  title: string;
  better: "higher" | "lower";
  format(value: number): string;
}

const whole = (value: number) => Math.round(value).toLocaleString("en-US");
const seconds = (ms: number) => `${(ms / 1000).toFixed(2)} s`;

export const MEASURES: Measure[] = [
  { key: "peak_tokens", title: "Tokens held", better: "higher", format: whole },
  { key: "output_tokens_per_second", title: "Output tokens/s", better: "higher", format: whole },
  { key: "first_token_ms", title: "First token", better: "lower", format: seconds },
  { key: "inter_token_ms", title: "Inter-token", better: "lower", format: (ms) => `${ms.toFixed(1)} ms` },
  { key: "end_to_end_ms", title: "End to end", better: "lower", format: seconds },
];

/** A pool that is used less than this did not limit its server. */
const FULL_POOL = 0.9;

export function describeLoad(report: Report): string {
  return (
    `${report.ranks} ranks with ${formatBytes(report.kv_cache_memory_bytes)} of KV each; ${report.requests} requests ` +
    `of ${report.prompt_tokens} + ${report.output_tokens} tokens, ${report.concurrency} in flight`
  );
}

export function formatReport(report: Report): string {
  const header = ["Variant", "Parameters", ...MEASURES.map(({ title }) => title), "Pool used", "Running", "Preempted"];
  const lines = report.variants.map(({ name, parameters, median }) => [
    name,
    `${(parameters / 1e6).toFixed(1)}M`,
    ...MEASURES.map(({ key, format }) => format(median[key])),
    `${whole(100 * median.peak_pool_usage)}%`,
    whole(median.peak_running),
    whole(median.preemptions),
  ]);
  const unfilled = report.variants.filter(({ median }) => median.peak_pool_usage < FULL_POOL);
  return [
    `${describeLoad(report)}; ${report.cpu ?? "an unknown CPU"}`,
    formatTable(header, lines, 1),
    ...unfilled.map(({ name }) => `${name} did not fill its pool, so it can hold more tokens than it shows.`),
  ].join("\n\n");
}
