import type { Histogram } from "./histogram.ts";

export type Labels = Record<string, string | number>;

export interface Sample {
  labels: Labels;
  value: number;
  /** For the parts of a histogram. */
  metricName?: string;
}

/** A metric with all its series, in the shape of prom-client's JSON. */
export interface Family {
  name: string;
  help: string;
  type: "counter" | "gauge" | "histogram";
  values: Sample[];
}

/** A counter if its name ends in `_total`, and otherwise a gauge. */
export function family(name: string, help: string, samples: number | Sample[]): Family {
  const values = typeof samples === "number" ? [{ labels: {}, value: samples }] : samples;
  return { name, help, type: name.endsWith("_total") ? "counter" : "gauge", values };
}

export function byLabel(label: string, values: Record<string, number>): Sample[] {
  return Object.entries(values).map(([name, value]) => ({ labels: { [label]: name }, value }));
}

export function histogramFamily(name: string, help: string, { bounds, counts, sum }: Histogram): Family {
  let total = 0;
  const values: Sample[] = counts.map((count, bucket) => {
    total += count;
    return { metricName: `${name}_bucket`, labels: { le: spellBound(bounds[bucket]) }, value: total };
  });
  values.push({ metricName: `${name}_sum`, labels: {}, value: sum });
  values.push({ metricName: `${name}_count`, labels: {}, value: total });
  return { name, help, type: "histogram", values };
}

/** As vLLM spells it, since Prometheus 2 takes "1" and "1.0" for different buckets. */
function spellBound(bound: number | undefined): string {
  if (bound === undefined) return "+Inf";
  return Number.isInteger(bound) ? bound.toFixed(1) : String(bound);
}
