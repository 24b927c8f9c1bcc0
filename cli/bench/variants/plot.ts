import { describeLoad, MEASURES, type Measure, type Report } from "./report.ts";

const MARGIN = 16;
const NAMES_WIDTH = 120;
const PANEL_WIDTH = 160;
const LONGEST_BAR = 92;
const BARS_TOP = 88;
const ROW_HEIGHT = 28;
const BAR_HEIGHT = 18;
/** Okabe and Ito's palette, which colour-blind readers can tell apart. */
const COLOURS = ["#999999", "#009e73", "#0072b2", "#d55e00", "#e69f00"];

const middleOf = (row: number) => BARS_TOP + (row + 0.5) * ROW_HEIGHT;

function label(x: number, y: number, text: string, attributes = ""): string {
  return `<text x="${x.toFixed(1)}" y="${y}" dy="0.35em"${attributes}>${text}</text>`;
}

/** One measure's bars, from zero, each with a whisker over the range of its runs. */
function panel({ variants }: Report, { key, title, better, format }: Measure, left: number): string[] {
  const largest = Math.max(...variants.flatMap(({ runs }) => runs.map((run) => run[key]))) || 1;
  const xOf = (value: number) => left + Math.round((10 * LONGEST_BAR * value) / largest) / 10;
  const bars = variants.flatMap(({ median, runs }, row) => {
    const [y, ends] = [middleOf(row), runs.map((run) => xOf(run[key]))];
    const [least, most] = [Math.min(...ends), Math.max(...ends)];
    return [
      `<path d="M${left} ${y}H${xOf(median[key])}" stroke="${COLOURS[row]}" stroke-width="${BAR_HEIGHT}"/>`,
      `<path d="M${least} ${y}H${most}" stroke="#222" stroke-width="1.5"/>`,
      label(most + 5, y, format(median[key])),
    ];
  });
  return [
    label(left, BARS_TOP - 30, title, ' font-weight="bold"'),
    label(left, BARS_TOP - 13, `${better} is better`, ' fill="#666"'),
    ...bars,
  ];
}

export function plotReport(report: Report): string {
  const width = MARGIN + NAMES_WIDTH + MEASURES.length * PANEL_WIDTH;
  const footer = middleOf(report.variants.length);
  const height = footer + MARGIN;
  const runs = report.variants[0].runs.length;
  const note = runs === 1 ? "One run." : `Bars are medians of ${runs} runs, and lines span the runs.`;
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" font-family="sans-serif" font-size="12" fill="#222">`,
    `<rect width="${width}" height="${height}" fill="#fff"/>`,
    label(MARGIN, 24, describeLoad(report), ' font-size="14" font-weight="bold"'),
    ...report.variants.map(({ name }, row) => label(MARGIN, middleOf(row), name)),
    ...MEASURES.flatMap((measure, index) => panel(report, measure, MARGIN + NAMES_WIDTH + index * PANEL_WIDTH)),
    label(MARGIN, footer, note, ' fill="#666"'),
    "</svg>\n",
  ].join("\n");
}
