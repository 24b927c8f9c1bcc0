// The parts of the reports' plots. Colours come from the page's style sheet, so that they follow its light or dark scheme.
import { html, type Markup } from "./markup.ts";

const COLOURS = 7;
/** Curves that share a colour differ in shape. */
const MARKERS = ["m-4 0a4 4 0 1 0 8 0a4 4 0 1 0-8 0", "m-4-4h8v8h-8z", "m0-5l5 9h-10z", "m0-5l5 5l-5 5l-5-5z"];
export const CURVES = { width: 340, height: 260, left: 56, right: 320, top: 34, bottom: 216 };

/** The first curve is the one that the others are compared with, and has a colour of its own. */
export function lookAt(index: number) {
  return { colour: `colour-${index && 1 + ((index - 1) % COLOURS)}`, marker: MARKERS[index % MARKERS.length] };
}

export function legendOf(names: string[]): Markup {
  const entries = names.map((name, index) => {
    const { colour, marker } = lookAt(index);
    return html`<li><svg width="14" height="12" class="${colour}"><path class="mark" d="M6 6${marker}"/></svg>${name}</li>`;
  });
  return html`<ul class="legend">${entries}</ul>`;
}

export function svg(width: number, height: number, title: string, content: Markup[]): Markup {
  return html`<svg width="${width}" height="${height}" viewBox="0 0 ${width} ${height}" role="img" aria-label="${title}">
<text class="title" y="14">${title}</text>${content}</svg>\n`;
}

export function label(x: number, y: number, anchor: "start" | "middle" | "end", text: string): Markup {
  return html`<text x="${x}" y="${y}" dy="0.35em" text-anchor="${anchor}">${text}</text>`;
}

/** Round values that span the given ones. */
export function ticksOver(values: number[]): number[] {
  const [least, most] = [Math.min(...values), Math.max(...values)];
  const rough = Math.max(most - least, 0.004) / 4;
  const unit = 10 ** Math.floor(Math.log10(rough));
  const step = unit * ([1, 2, 2.5, 5].find((multiple) => multiple * unit >= rough * 0.999) ?? 10);
  const first = Math.floor(least / step + 1e-6);
  const steps = Math.max(Math.ceil(most / step - 1e-6) - first, 1);
  return Array.from({ length: steps + 1 }, (_, index) => (first + index) * step);
}

/** Values beyond the ticks land on the axis's ends. */
export function scale(ticks: number[], from: number, to: number): (value: number) => number {
  const [least, most] = [ticks[0], ticks[ticks.length - 1]];
  return (value) => from + (to - from) * Math.min(Math.max((value - least) / (most - least), 0), 1);
}

/** The horizontal lines of a plot of the size `CURVES`, with their values. */
export function grid(ticks: number[], format: (tick: number) => string): Markup[] {
  const { left, right, top, bottom } = CURVES;
  const yOf = scale(ticks, bottom, top);
  return [
    ...ticks.map((tick) => html`<path class="grid" d="M${left} ${yOf(tick)}H${right}"/>`),
    ...ticks.map((tick) => label(left - 6, yOf(tick), "end", format(tick))),
  ];
}
