import type { Table } from "../../eval/report/page.ts";
import { formatTable } from "../../text-layout.ts";
import type { Backend } from "./command.ts";
import { type Figures, METRICS, type Metric, type Objectives } from "./figures.ts";
import type { Load } from "./load.ts";
import { isTokenGap, type Range, type Scenario } from "./scenarios.ts";
import type { Layout } from "./subjects.ts";

export interface Run extends Layout, Load, Figures {
  scenario: string;
  backend: Backend;
}

export interface Report {
  model: string;
  /** These two describe servers that the benchmark started. */
  cpu?: string;
  serve_flags?: string[];
  seed: number;
  percentiles: number[];
  objectives_ms: Objectives;
  scenarios: Scenario[];
  runs: Run[];
  /** Why some runs are missing. */
  stopped?: string;
}

/** The server, the backend and the load come before the figures. */
export const TEXT_COLUMNS = 3;

const TITLES: Record<Metric, string> = {
  ttft: "First token",
  tpot: "Per token",
  itl: "Inter-token",
  e2el: "End to end",
};

/** Three significant digits, but never fewer than the whole part has. */
export const formatFigure = (value: number) =>
  (value >= 100 ? Math.round(value) : Number(value.toPrecision(3))).toLocaleString("en-US", {
    maximumFractionDigits: 4,
  });

export function describeLoad({ max_concurrency, request_rate }: Load): string {
  const parts = [request_rate && `${request_rate}/s`, max_concurrency && `${max_concurrency} in flight`];
  return parts.filter(Boolean).join(", ") || "all at once";
}

export function describeReport({ model, cpu, serve_flags = [], seed, objectives_ms, runs }: Report): string {
  const gpus = new Set(runs.flatMap(({ devices = [] }) => devices).filter((name) => name.startsWith("cuda")));
  const hardware = [cpu, ...gpus].filter(Boolean).join(", ");
  const objectives = Object.entries(objectives_ms).map(([metric, ms]) => `${metric} within ${ms} ms`);
  const parts = [[model, ...serve_flags].join(" "), hardware, `seed ${seed}`];
  return [...parts, objectives.length > 0 && `a good request has ${objectives.join(" and ")}`]
    .filter(Boolean)
    .join("; ");
}

export function describeScenario(scenario: Scenario): string {
  const { scale, prompt_tokens, output_tokens, prefix_tokens } = scenario;
  const span = ([least, most]: Range) => (least === most ? `${most}` : `${least} to ${most}`);
  const prefix = prefix_tokens > 0 ? ` after a shared prefix of ${prefix_tokens}` : "";
  const lengths = isTokenGap(scenario)
    ? `streams decode while a prompt of ${span(prompt_tokens)} tokens prefills`
    : `prompts of ${span(prompt_tokens)} tokens${prefix}, replies of ${span(output_tokens)}`;
  return scale > 1 ? `${lengths} (lengths divided by ${scale})` : lengths;
}

/** The latencies that mean something in a scenario. */
export function latenciesOf(scenario: Scenario): { metric: Metric; title: string }[] {
  if (!isTokenGap(scenario)) return METRICS.map((metric) => ({ metric, title: TITLES[metric] }));
  return [
    { metric: "itl", title: "Gap of the streams" },
    { metric: "ttft", title: "Long prompt's first token" },
  ];
}

/** The scenarios that were reached, each with its runs. */
export function sectionsOf({ scenarios, runs }: Report): { scenario: Scenario; runs: Run[] }[] {
  const sections = scenarios.map((scenario) => ({
    scenario,
    runs: runs.filter((run) => run.scenario === scenario.name),
  }));
  return sections.filter(({ runs }) => runs.length > 0);
}

type Column = [title: string, of: (run: Run) => number | null | undefined];

export function tablesOf({ percentiles }: Report, scenario: Scenario, runs: Run[]): Table[] {
  const tableOf = (title: string, candidates: Column[]): Table[] => {
    const columns = candidates.filter(([, of]) => runs.some((run) => typeof of(run) === "number"));
    const cells = (run: Run) =>
      columns.map(([, of]) => of(run)).map((value) => (typeof value === "number" ? formatFigure(value) : "-"));
    const rows = runs.map((run) => [run.server, run.backend, describeLoad(run), ...cells(run)]);
    return columns.length > 0
      ? [{ title, header: ["Server", "Backend", "Load", ...columns.map(([name]) => name)], rows }]
      : [];
  };
  const counts: Column[] = [
    ["Completed", (run) => run.completed],
    ["Good", (run) => run.good_requests],
    ["Refused", (run) => run.refused],
    ["Failed", (run) => run.failed],
  ];
  const rates: Column[] = [
    ["Requests/s", (run) => run.request_throughput],
    ["Goodput/s", (run) => run.request_goodput],
    ["Output tokens/s", (run) => run.output_throughput],
    ["All tokens/s", (run) => run.total_token_throughput],
  ];
  const keys = ["mean", ...percentiles.map((percent) => `p${percent}`), "max"];
  return [
    ...(isTokenGap(scenario) ? tableOf("Long prompts", counts) : tableOf("Requests", [...counts, ...rates])),
    ...latenciesOf(scenario).flatMap(({ metric, title }) =>
      tableOf(
        `${title} (${metric}), ms`,
        keys.map((key) => [key, (run) => run.latency_ms[metric]?.[key]]),
      ),
    ),
  ];
}

export function warningsOf(report: Report): string[] {
  const ofRuns = sectionsOf(report).flatMap(({ scenario, runs }) =>
    runs.flatMap((run) => {
      const notes = run.errors.map(({ message, count }) => `${count} failed: ${message}`);
      if (run.cached_tokens > 0 && scenario.prefix_tokens === 0) {
        notes.push(`${run.cached_tokens} prompt tokens came from the prefix cache`);
      }
      return notes.map(
        (note) => `${scenario.name} on ${run.server} over ${run.backend}, ${describeLoad(run)}: ${note}`,
      );
    }),
  );
  return report.stopped ? [`The benchmark stopped early: ${report.stopped}`, ...ofRuns] : ofRuns;
}

export function formatText(report: Report): string {
  const sections = sectionsOf(report).flatMap(({ scenario, runs }) => [
    `== ${scenario.name}: ${describeScenario(scenario)}`,
    ...tablesOf(report, scenario, runs).map(
      ({ title, header, rows }) => `${title}\n${formatTable(header, rows, TEXT_COLUMNS)}`,
    ),
  ]);
  // A server's error is not to steer the terminal.
  const warnings = warningsOf(report).map((warning) => `Warning: ${warning.replace(/\p{Cc}/gu, " ")}`);
  return [describeReport(report), ...sections, ...warnings].join("\n\n");
}
