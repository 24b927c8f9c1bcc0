// The report's SVG. Colours come from the page's style sheet, so that they follow its light or dark scheme.
import type { Policy } from "../policies.ts";
import type { Estimate } from "../statistics.ts";
import { type Figure, formatEstimate, HELD } from "./figures.ts";
import { html, type Markup } from "./markup.ts";
import { type Group, type Report, scoreOf } from "./summary.ts";

const COLOURS = 7;
/** Methods that share a colour differ in shape. */
const MARKERS = ["m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", "m-4-4h8v8h-8z", "m0-5l5 9h-10z", "m0-5l5 5l-5 5l-5-5z"];
const CHARACTER_WIDTH = 7;
const CURVES = { width: 340, height: 260, left: 56, right: 320, top: 34, bottom: 216 };
const BARS = { top: 30, row: 22, longest: 170, figures: 150 };
const MAP = { left: 56, top: 46, cellWidth: 52, cellHeight: 26 };

const methodsOf = (policies: Policy[]) => [...new Set(policies.map(({ method }) => method))];

/** Dense is the first method, and has a colour of its own. */
function lookOf(policies: Policy[], method: string) {
  const index = methodsOf(policies).indexOf(method);
  return { colour: `colour-${index && 1 + ((index - 1) % COLOURS)}`, marker: MARKERS[index % MARKERS.length] };
}

function svg(width: number, height: number, title: string, content: Markup[]): Markup {
  return html`<svg width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" aria-label="${title}">
<text class="title" y="14">${title}</text>${content}</svg>\n`;
}

function label(x: number, y: number, anchor: "start" | "middle" | "end", text: string): Markup {
  return html`<text x="${x}" y="${y}" dy="0.35em" text-anchor="${anchor}">${text}</text>`;
}

/** Round values that span the given ones. */
function ticksOver(values: number[]): number[] {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const rough = Math.max(most - least, 0.004) / 4;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * ([1, 2, 2.5, 5].find((multiple) => multiple * unit >= rough * 0.999) ?? 10);
  const first = Math.floor(least / step + 1e-6);
  const steps = Math.max(Math.ceil(most / step - 1e-6) - first, 1);
  return Array.from({ length: steps + 1 }, (_, index) => (first + index) * step);
}

/** Values beyond the ticks land on the axis's ends. */
function scale(ticks: number[], from: number, to: number): (value: number) => number {
  const [least, most] = [ticks[0], ticks[ticks.length - 1]];
  return (value) => from + (to - from) * Math.min(Math.max((value - least) / (most - least), 0), 1);
}

export function legend({ policies }: Report): Markup {
  const entries = methodsOf(policies).map((method) => {
    const { colour, marker } = lookOf(policies, method);
    return html`<li><svg width="14" height="12" class="${colour}"><path class="mark" d="M6 6${marker}"/></svg>${method}</li>`;
  });
  return html`<ul class="legend">${entries}</ul>`;
}

/** One curve for each method, through its budgets. The vertical axis takes in the values of `span`. */
export function qualityPlot({ policies }: Report, { results }: Group, figure: Figure, span: number[]): Markup[] {
  const points = results.flatMap((result, index) => {
    const [held, quality] = [HELD.of(result), figure.of(result)];
    return held && quality ? [{ ...policies[index], held: held.value, quality }] : [];
  });
  if (points.length === 0) return [];
  const { width, height, left, right, top, bottom } = CURVES;
  const xTicks = [0, 0.25, 0.5, 0.75, 1];
  const yTicks = ticksOver([...span, ...points.map(({ quality }) => quality.value)]);
  const [xOf, yOf] = [scale(xTicks, left, right), scale(yTicks, bottom, top)];
  const curves = methodsOf(policies).map((method) => {
    const { colour, marker } = lookOf(policies, method);
    const own = points.filter((point) => point.method === method).sort((a, b) => a.held - b.held);
    const marks = own.map(({ label, held, quality }) => {
      const [x, [low, high] = [quality.value, quality.value]] = [xOf(held), quality.interval];
      return html`<path class="whisker" d="M${x} ${yOf(low)}V${yOf(high)}"/>
<path class="mark" d="M${x} ${yOf(quality.value)}${marker}"><title>${label}: ${formatEstimate(figure, quality)}</title></path>`;
    });
    const line = own.map(({ held, quality }) => html`${xOf(held)},${yOf(quality.value)} `);
    return html`<g class="${colour}"><polyline points="${line}"/>${marks}</g>`;
  });
  return [
    svg(width, height, figure.title, [
      ...yTicks.map((tick) => html`<path class="grid" d="M${left} ${yOf(tick)}H${right}"/>`),
      ...yTicks.map((tick) => label(left - 6, yOf(tick), "end", figure.format(tick) + (figure.unit ?? ""))),
      ...xTicks.map((tick) => label(xOf(tick), bottom + 14, "middle", `${100 * tick}%`)),
      label((left + right) / 2, bottom + 32, "middle", "KV held, as a share of dense"),
      ...curves,
    ]),
  ];
}

export function speedPlot({ policies }: Report, { results }: Group, figure: Figure): Markup[] {
  const rows = results.flatMap((result, index): (Policy & Estimate)[] => {
    const estimate = figure.of(result);
    return estimate ? [{ ...policies[index], ...estimate }] : [];
  });
  if (rows.length === 0) return [];
  const left = 8 + CHARACTER_WIDTH * Math.max(...rows.map((row) => row.label.length));
  const xOf = scale([0, 1.25 * Math.max(...rows.map(({ value }) => value))], left, left + BARS.longest);
  const bars = rows.map((row, index) => {
    const [y, [low, high] = [row.value, row.value]] = [BARS.top + (index + 0.5) * BARS.row, row.interval];
    return html`${label(left - 8, y, "end", row.label)}
<rect class="mark ${lookOf(policies, row.method).colour}" x="${left}" y="${y - 7}" width="${xOf(row.value) - left}" height="14"/>
<path class="whisker" d="M${xOf(low)} ${y}H${xOf(high)}"/>${label(left + BARS.longest + 6, y, "start", formatEstimate(figure, row))}`;
  });
  return [svg(left + BARS.longest + BARS.figures, BARS.top + rows.length * BARS.row, figure.title, bars)];
}

/** Solved prompts by length and depth, over all the tasks. */
export function depthMap(report: Report, policy: string): Markup {
  const { left, top, cellWidth, cellHeight } = MAP;
  const [lengths, depths] = [report.lengths, report.depths].map((values) => values.toSorted((a, b) => a - b));
  const own = report.measurements.filter((measurement) => measurement.policy === policy);
  const cells = lengths.flatMap((length, row) =>
    depths.map((depth, column) => {
      const measured = own.filter((measurement) => measurement.length === length && measurement.depth === depth);
      const score = scoreOf(measured);
      const [x, y] = [left + column * cellWidth, top + row * cellHeight];
      const box = html`x="${x}" y="${y}" width="${cellWidth - 2}" height="${cellHeight - 2}"`;
      const middle = (text: string) => label(x + cellWidth / 2 - 1, y + cellHeight / 2 - 1, "middle", text);
      if (!score) return middle(measured.length > 0 ? "refused" : "-");
      return html`<rect class="missed" ${box}/><rect class="solved" ${box} opacity="${score.value}"/>${middle(`${score.solved}/${score.prompts}`)}`;
    }),
  );
  const width = Math.max(left + depths.length * cellWidth, (CHARACTER_WIDTH + 1) * policy.length);
  return svg(width, top + lengths.length * cellHeight, policy, [
    ...depths.map((depth, column) => label(left + (column + 0.5) * cellWidth, top - 11, "middle", String(depth))),
    ...lengths.map((length, row) => label(left - 6, top + (row + 0.5) * cellHeight, "end", String(length))),
    ...cells,
  ]);
}
