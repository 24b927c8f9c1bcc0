// What the HTML reports share.
import { html, type Markup } from "./markup.ts";

export interface Table {
  title: string;
  header: string[];
  rows: string[][];
}

/** The curves' colours are Okabe and Ito's, which colour-blind readers can tell apart. */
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

export function table({ title, header, rows }: Table): Markup {
  const body = rows.map((row) => html`<tr>${row.map((cell) => html`<td>${cell}</td>`)}</tr>\n`);
  const head = header.map((cell) => html`<th>${cell}</th>`);
  return html`<h3>${title}</h3><div class="table"><table><tr>${head}</tr>\n${body}</table></div>\n`;
}

/** One file with no script, which loads nothing. In its tables the first `textColumns` columns are aligned left. */
export function page(title: string, textColumns: number, body: Markup): string {
  return html`<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>${title}</title>
<style>${STYLE}tr > :nth-child(-n + ${textColumns}) { text-align: left; }
</style>
${body}
</html>
`.source;
}
