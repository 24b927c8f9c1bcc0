import { actsOnlyOnPrefill, type Policy } from "../policies.ts";
import type { Estimate } from "../statistics.ts";
import { type Figure, formatEstimate, HELD, PREFILL_READ } from "./figures.ts";
import { html, type Markup } from "./markup.ts";
import { type Group, type Report, scoreOf } from "./summary.ts";
import { CURVES, grid, label, legendOf, lookAt, scale, svg, ticksOver } from "./svg.ts";

const CHARACTER_WIDTH = 7;
const BARS = { top: 30, row: 22, longest: 170, figures: 150 };
const MAP = { left: 56, top: 46, cellWidth: 52, cellHeight: 26 };

const methodsOf = (policies: Policy[]) => [...new Set(policies.map(({ method }) => method))];

const lookOf = (policies: Policy[], method: string) => lookAt(methodsOf(policies).indexOf(method));

export const legend = ({ policies }: Report): Markup => legendOf(methodsOf(policies));

/** What quality is plotted against. Prefill policies free no memory, so they would all lie on one line. */
export function costOf(policies: Policy[]) {
  return policies.length > 1 && policies.slice(1).every(actsOnlyOnPrefill)
    ? { figure: PREFILL_READ, name: "density", axis: "Entries read in prefill, as a share of dense" }
    : { figure: HELD, name: "memory", axis: "KV held, as a share of dense" };
}

/** One curve for each method, through its budgets. The vertical axis takes in the values of `span`. */
export function qualityPlot({ policies }: Report, { results }: Group, figure: Figure, span: number[]): Markup[] {
  const cost = costOf(policies);
  const points = results.flatMap((result, index) => {
    const [share, quality] = [cost.figure.of(result), figure.of(result)];
    return share && quality ? [{ ...policies[index], share: share.value, quality }] : [];
  });
  if (points.length === 0) return [];
  const { width, height, left, right, top, bottom } = CURVES;
  const xTicks = [0, 0.25, 0.5, 0.75, 1];
  const yTicks = ticksOver([...span, ...points.map(({ quality }) => quality.value)]);
  const [xOf, yOf] = [scale(xTicks, left, right), scale(yTicks, bottom, top)];
  const curves = methodsOf(policies).map((method) => {
    const { colour, marker } = lookOf(policies, method);
    const own = points.filter((point) => point.method === method).sort((a, b) => a.share - b.share);
    const marks = own.map(({ label, share, quality }) => {
      const [x, [low, high] = [quality.value, quality.value]] = [xOf(share), quality.interval];
      return html`<path class="whisker" d="M${x} ${yOf(low)}V${yOf(high)}"/>
<path class="mark" d="M${x} ${yOf(quality.value)}${marker}"><title>${label}: ${formatEstimate(figure, quality)}</title></path>`;
    });
    const line = own.map(({ share, quality }) => html`${xOf(share)},${yOf(quality.value)} `);
    return html`<g class="${colour}"><polyline points="${line}"/>${marks}</g>`;
  });
  return [
    svg(width, height, figure.title, [
      ...grid(yTicks, (tick) => figure.format(tick) + (figure.unit ?? "")),
      ...xTicks.map((tick) => label(xOf(tick), bottom + 14, "middle", `${100 * tick}%`)),
      label((left + right) / 2, bottom + 32, "middle", cost.axis),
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
