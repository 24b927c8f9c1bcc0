import { formatBytes, formatTable } from "../text-layout.ts";

/** What `calibrate --json` prints. */
export interface Report {
  method: string;
  model: { name: string; fingerprint: string };
  out: string;
  bytes: number;
  /** Whether servers find the file unasked. */
  cached: boolean;
  seconds: number;
  settings: Record<string, unknown>;
  measures: Record<string, number>;
}

export function formatReport({ method, model, out, bytes, cached, seconds, measures }: Report): string {
  const rows = Object.entries(measures).map(([name, value]) => [name.replaceAll("_", " "), value.toFixed(3)]);
  return [
    ...(rows.length > 0 ? [formatTable(["Measure", "Value"], rows, 1), ""] : []),
    `Calibrated ${method} for ${model.name} in ${seconds} s. Wrote ${formatBytes(bytes)} to ${out}`,
    ...(cached ? ["A server of this model finds it at its next start."] : []),
  ].join("\n");
}
