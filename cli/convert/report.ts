import { formatTable } from "../text-layout.ts";

export interface Measures {
  /** Over all layers, on one rank, at two bytes a value. */
  kv_bytes_per_token: number;
  perplexity: number;
}

/** What `convert --json` prints. */
export interface Report {
  out: string;
  to: string;
  lossless: boolean;
  converted_layers: number[];
  calibration_tokens: number;
  scored_tokens: number;
  before: Measures;
  after: Measures;
  largest_logprob_change: number;
}

export function formatReport(report: Report): string {
  const row = (name: string, key: keyof Measures, digits: number) => {
    const [before, after] = [report.before[key], report.after[key]];
    const percent = Math.round((after / before - 1) * 1000) / 10;
    return [name, before.toFixed(digits), after.toFixed(digits), `${percent > 0 ? "+" : ""}${percent.toFixed(1)}%`];
  };
  const table = formatTable(
    ["", "Before", "After", "Change"],
    [row("KV bytes per token", "kv_bytes_per_token", 0), row("Perplexity", "perplexity", 3)],
    1,
  );
  const basis = report.lossless
    ? `Scored on ${report.scored_tokens} tokens. No log-probability moved by more than ${report.largest_logprob_change.toExponential(1)}.`
    : `Calibrated on ${report.calibration_tokens} tokens, and scored on ${report.scored_tokens} others.`;
  return `${table}\n\n${basis}\nWrote ${report.to.toUpperCase()} in ${report.converted_layers.length} layers to ${report.out}`;
}
