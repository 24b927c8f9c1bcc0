import * as figures from "./figures.ts";
import { html, type Markup } from "./markup.ts";
import { page, table } from "./page.ts";
import { costOf, depthMap, legend, qualityPlot, speedPlot } from "./plots.ts";
import type { Group, Report } from "./summary.ts";
import { describeRun, keyToTables, TEXT_COLUMNS, tablesOf } from "./tables.ts";

function section(title: string, introduction: Markup, content: Markup[]): Markup[] {
  return content.length > 0 ? [html`<h2>${title}</h2>\n${introduction}\n${content}`] : [];
}

function plotsByGroup({ groups }: Report, plotsOf: (group: Group) => Markup[]): Markup[] {
  return groups.flatMap((group) => {
    const plots = plotsOf(group);
    return plots.length > 0 ? [html`<h3>${figures.describeGroup(group)}</h3><div class="plots">${plots}</div>\n`] : [];
  });
}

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
  const body = html`<h1>Policies compared</h1>
<p>${describeRun(report)}</p>
${report.warnings.map((warning) => html`<p class="warning">${warning}</p>\n`)}
${section(`Quality against ${costOf(report.policies).name}`, html`<p>Vertical lines are 95% intervals, cut off at the plot's edge.</p>${legend(report)}`, quality)}
${section(
  "Length and depth",
  html`<p>Prompts solved, over all tasks. Rows are lengths in tokens; columns are depths, from the prompt's start at 0 to its end at 1.</p>`,
  report.tasks.length > 0 ? [html`<div class="plots">${maps}</div>`] : [],
)}
${section("Speed", html`<p>One request at a time, on prompts that miss the prefix cache.</p>`, speed)}
${section("Figures", html`<p>${keyToTables(report)}</p>`, tablesOf(report).map(table))}`;
  return page(`Policies on ${report.model}`, TEXT_COLUMNS, body);
}
