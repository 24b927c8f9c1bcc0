import { html, type Markup } from "../../eval/report/markup.ts";
import { page, table } from "../../eval/report/page.ts";
import { CURVES, grid, label, legendOf, lookAt, scale, svg, ticksOver } from "../../eval/report/svg.ts";
import {
  describeLoad,
  describeReport,
  describeScenario,
  formatFigure,
  latenciesOf,
  type Report,
  type Run,
  sectionsOf,
  TEXT_COLUMNS,
  tablesOf,
  warningsOf,
} from "./report.ts";
import { isTokenGap, type Scenario } from "./scenarios.ts";

interface Measure {
  title: string;
  of(run: Run): number | null | undefined;
}

/** The load that varies along the plots. Its steps are evenly spaced, since sweeps mostly double. */
interface Axis {
  title: string;
  stepOf(run: Run): number;
  /** All else about a run. */
  curveOf(run: Run): string;
}

const MOST_AXIS_LABELS = 8;

const unique = <Value>(values: Value[]) => [...new Set(values)];
const formatStep = (step: number) => (Number.isFinite(step) ? String(step) : "no limit");

function axisOf(runs: Run[]): Axis {
  const nameOf = ({ server, backend }: Run) => `${server}, ${backend}`;
  if (runs.every((run) => run.request_rate === null)) {
    const stepOf = (run: Run) => run.max_concurrency ?? Number.POSITIVE_INFINITY;
    return { title: "Requests in flight", stepOf, curveOf: nameOf };
  }
  return {
    title: "Requests offered per second",
    stepOf: (run) => run.request_rate ?? Number.POSITIVE_INFINITY,
    curveOf: (run) => nameOf(run) + (run.max_concurrency ? `, at most ${run.max_concurrency} in flight` : ""),
  };
}

function plot(runs: Run[], axis: Axis, { title, of }: Measure): Markup[] {
  const points = runs.flatMap((run) => {
    const value = of(run);
    return typeof value === "number" ? [{ run, value, step: axis.stepOf(run) }] : [];
  });
  if (points.length === 0) return [];
  const { width, height, left, right, top, bottom } = CURVES;
  const steps = unique(runs.map(axis.stepOf)).sort((a, b) => a - b);
  const xOf = (step: number) => left + ((right - left) * (steps.indexOf(step) + 0.5)) / steps.length;
  const most = Math.max(...points.map(({ value }) => value));
  const yTicks = ticksOver([0, most || 1]);
  const yOf = scale(yTicks, bottom, top);
  const curves = unique(runs.map(axis.curveOf)).map((name, index) => {
    const { colour, marker } = lookAt(index);
    const own = points.filter(({ run }) => axis.curveOf(run) === name).sort((a, b) => a.step - b.step);
    const marks = own.map(({ run, step, value }) => {
      const tip = `${run.server}, ${run.backend}, ${describeLoad(run)}: ${formatFigure(value)}`;
      return html`<path class="mark" d="M${xOf(step)} ${yOf(value)}${marker}"><title>${tip}</title></path>`;
    });
    const line = own.map(({ step, value }) => html`${xOf(step)},${yOf(value)} `);
    return html`<g class="${colour}"><polyline points="${line}"/>${marks}</g>`;
  });
  const labelled = steps.filter((_, index) => index % Math.ceil(steps.length / MOST_AXIS_LABELS) === 0);
  return [
    svg(width, height, title, [
      ...grid(yTicks, formatFigure),
      ...labelled.map((step) => label(xOf(step), bottom + 14, "middle", formatStep(step))),
      label((left + right) / 2, bottom + 32, "middle", axis.title),
      ...curves,
    ]),
  ];
}

function measuresOf({ percentiles }: Report, scenario: Scenario, runs: Run[]): Measure[] {
  const anyRefused = runs.some(({ refused }) => refused > 0);
  const rates: Measure[] = [
    { title: "Output tokens/s", of: (run) => run.output_throughput },
    { title: "Goodput, requests/s", of: (run) => run.request_goodput },
    { title: "Refused, % of requests", of: (run) => (anyRefused ? (100 * run.refused) / run.num_prompts : null) },
  ];
  const lowestAndHighest = unique([percentiles[0], percentiles[percentiles.length - 1]]);
  const latencies = latenciesOf(scenario).flatMap(({ metric, title }) =>
    lowestAndHighest.map((percent) => ({
      title: `${title}, p${percent}, ms`,
      of: (run: Run) => run.latency_ms[metric]?.[`p${percent}`],
    })),
  );
  return isTokenGap(scenario) ? latencies : [...rates, ...latencies];
}

export function formatHtml(report: Report): string {
  const sections = sectionsOf(report).map(({ scenario, runs }) => {
    const axis = axisOf(runs);
    const plots = measuresOf(report, scenario, runs).flatMap((measure) => plot(runs, axis, measure));
    return html`<h2>${scenario.name}: ${describeScenario(scenario)}</h2>
${legendOf(unique(runs.map(axis.curveOf)))}<div class="plots">${plots}</div>
${tablesOf(report, scenario, runs).map(table)}`;
  });
  const body = html`<h1>Serving under load</h1>
<p>${describeReport(report)}</p>
${warningsOf(report).map((warning) => html`<p class="warning">${warning}</p>\n`)}
${sections}`;
  return page(`${report.model} under load`, TEXT_COLUMNS, body);
}
