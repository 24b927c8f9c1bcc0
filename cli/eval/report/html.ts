import * as figures from "./figures.ts";
import { html, type Markup } from "./markup.ts";
import { depthMap, legend, qualityPlot, speedPlot } from "./plots.ts";
import type { Group, Report } from "./summary.ts";
import { describeRun, keyToTables, type Table, TEXT_COLUMNS, tablesOf } from "./tables.ts";

/** The methods' colours are Okabe and Ito's, which colour-blind readers can tell apart. */
const STYLE = html`
:root { color-scheme: light dark; --paper: #fff; --ink: #1f2328; --rule: #d8dce1; --solved: #8ec5ee; --missed: #fbdcc4; }
@media (prefers-color-scheme: dark) {
  :root { --paper: #14171a; --ink: #e4e7ea; --rule: #383e45; --solved: #1c5f94; --missed: #5c3113; }
}
body { max-width: 72rem; margin: 2rem auto; padding: 0 1rem; font: 15px/1.5 system-ui, sans-serif; }
body { background: var(--paper); color: var(--ink); overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; }
.warning { border-left: 4px solid #e69f00; padding-left: 0.75rem; }
.table { overflow-x: auto; }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums; white-space: nowrap; }
th, td { padding: 0.25rem 0.6rem; text-align: right; }
tr > :nth-child(-n + ${TEXT_COLUMNS}) { text-align: left; }
tr:has(td:first-child:not(:empty)) { border-top: 1px solid var(--rule); }
.plots, .legend { display: flex; flex-wrap: wrap; gap: 0.75rem 1.5rem; padding: 0; list-style: none; }
.plots svg { max-width: 100%; height: auto; }
text { fill: var(--ink); font-size: 12px; }
.title { font-size: 13px; font-weight: bold; }
.grid { stroke: var(--rule); }
.mark { fill: currentColor; }
.whisker { stroke: currentColor; stroke-width: 1.5; opacity: 0.6; }
polyline { fill: none; stroke: currentColor; stroke-width: 2; }
.solved { fill: var(--solved); }
.missed { fill: var(--missed); }
.colour-0 { color: #8a8f96; } .colour-1 { color: #1a82c4; } .colour-2 { color: #d55e00; } .colour-3 { color: #009e73; }
.colour-4 { color: #cc79a7; } .colour-5 { color: #e69f00; } .colour-6 { color: #56b4e9; } .colour-7 { color: #b0a400; }
`;

function table({ title, header, rows }: Table): Markup {
  const body = rows.map((row) => html`<tr>${row.map((cell) => html`<td>${cell}</td>`)}</tr>\n`);
  const head = header.map((cell) => html`<th>${cell}</th>`);
  return html`<h3>${title}</h3><div class="table"><table><tr>${head}</tr>\n${body}</table></div>\n`;
}

function section(title: string, introduction: Markup, content: Markup[]): Markup[] {
  return content.length > 0 ? [html`<h2>${title}</h2>\n${introduction}\n${content}`] : [];
}

function plotsByGroup({ groups }: Report, plotsOf: (group: Group) => Markup[]): Markup[] {
  return groups.flatMap((group) => {
    const plots = plotsOf(group);
    return plots.length > 0 ? [html`<h3>${figures.describeGroup(group)}</h3><div class="plots">${plots}</div>\n`] : [];
  });
}

/** One file with no script, which loads nothing. */
export function formatHtml(report: Report): string {
  const quality = plotsByGroup(report, (group) => [
    ...qualityPlot(report, group, figures.SCORE, [0, 1]),
    ...qualityPlot(report, group, { ...figures.PERPLEXITY_RATIO, title: "Perplexity, as a ratio to dense" }, [1]),
    ...qualityPlot(report, group, { ...figures.DIVERGENCE, title: "KL from dense, a lower bound" }, [0]),
  ]);
  const maps = report.policies.map(({ label }) => depthMap(report, label));
  const speed = plotsByGroup(report, (group) =>
    [figures.FIRST_TOKEN, figures.DECODE_SPEED].flatMap((figure) => speedPlot(report, group, figure)),
  );
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>Policies on ${report.model}</title>
<style>${STYLE}</style>
<h1>Policies compared</h1>
<p>${describeRun(report)}</p>
${report.warnings.map((warning) => html`<p class="warning">${warning}</p>\n`)}
${section("Quality against memory", html`<p>Vertical lines are 95% intervals, cut off at the plot's edge.</p>${legend(report)}`, quality)}
${section(
  "Length and depth",
  html`<p>Prompts solved, over all tasks. Rows are lengths in tokens; columns are depths, from the prompt's start at 0 to its end at 1.</p>`,
  report.tasks.length > 0 ? [html`<div class="plots">${maps}</div>`] : [],
)}
${section("Speed", html`<p>One request at a time, on prompts that miss the prefix cache.</p>`, speed)}
${section("Figures", html`<p>${keyToTables(report)}</p>`, tablesOf(report).map(table))}
</html>
`.source;
}
