import { formatTable } from "../../text-layout.ts";
import * as figures from "./figures.ts";
import type { Table } from "./page.ts";
import type { Report, Result } from "./summary.ts";

/** The prompts and the policy come before the figures. */
export const TEXT_COLUMNS = 2;

function tableOf({ groups }: Report, title: string, candidates: figures.Figure[]): Table[] {
  const hasAny = (results: Result[], figure: figures.Figure) => results.some((result) => figure.of(result));
  const columns = candidates.filter((figure) => groups.some(({ results }) => hasAny(results, figure)));
  const cells = (result: Result) =>
    columns.map((figure, column) => {
      const estimate = figure.of(result);
      if (estimate) return figures.formatEstimate(figure, estimate);
      return result.refused > 0 && column === 0 ? "refused" : "-";
    });
  const rows = groups
    .filter(
      ({ results }) => columns.some((figure) => hasAny(results, figure)) || results.some(({ refused }) => refused),
    )
    .flatMap((group) =>
      group.results.map((result, index) => [
        index === 0 ? figures.describeGroup(group) : "",
        result.policy + (result.refused > 0 ? " *" : ""),
        ...cells(result),
      ]),
    );
  return columns.length > 0
    ? [{ title, header: ["Prompts", "Policy", ...columns.map(({ title }) => title)], rows }]
    : [];
}

export function tablesOf(report: Report): Table[] {
  const { SCORE, SCORE_OF_DENSE, PERPLEXITY, PERPLEXITY_RATIO, AGREEMENT, DIVERGENCE } = figures;
  const { HELD_BYTES, HELD, PREFILL_READ, DECODE_READ, FIRST_TOKEN, DECODE_SPEED } = figures;
  const byTask = report.tasks.length > 1 ? report.tasks.map(figures.taskFigure) : [];
  return [
    ...tableOf(report, "Answers", [SCORE, SCORE_OF_DENSE, ...byTask]),
    ...tableOf(report, "Continuations", [PERPLEXITY, PERPLEXITY_RATIO, AGREEMENT, DIVERGENCE]),
    ...tableOf(report, "Memory", [HELD_BYTES, HELD, PREFILL_READ, DECODE_READ]),
    ...tableOf(report, "Speed", [FIRST_TOKEN, DECODE_SPEED]),
  ];
}

export function describeRun({ model, text, prompts, lengths, seed }: Report): string {
  const sources = [lengths.length > 0 && (text ?? "generated prose"), prompts].filter(Boolean);
  return `${model} on ${sources.join(" and ")}, seed ${seed}`;
}

export function keyToTables({ groups }: Report): string {
  const anyRefused = groups.some(({ results }) => results.some(({ refused }) => refused));
  const intervals = "Brackets hold 95% intervals. KL is in nats per token, from the 20 likeliest tokens.";
  return intervals + (anyRefused ? " A row with * leaves out prompts that the server refused." : "");
}

export function formatText(report: Report): string {
  return [
    describeRun(report),
    ...tablesOf(report).map(({ title, header, rows }) => `${title}\n${formatTable(header, rows, TEXT_COLUMNS)}`),
    [keyToTables(report), ...report.warnings.map((warning) => `Warning: ${warning}`)].join("\n"),
  ].join("\n\n");
}
