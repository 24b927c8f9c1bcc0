import { formatBytes, formatTable } from "../text-layout.ts";
import { median } from "./rates.ts";
import type { RankMemory } from "./server.ts";

type Unit = "tokens/s" | "s";
type MemoryEntry = RankMemory & { settings: string };

export interface Entry {
  program: string;
  settings: string;
  runs: number[];
}

export interface Result extends Entry {
  median: number;
  /** How many times faster the row's first result is. Only on the best settings of each program that it meets. */
  speedup?: number;
}

export interface Report {
  model: string;
  cpu?: string;
  threads: number;
  rows: { name: string; label: string; unit: Unit; results: Result[] }[];
  skipped: { name: string; reason: string }[];
  /** Each rank's highest peak over the rows. */
  memory: MemoryEntry[];
}

export function compare(entries: Entry[], unit: Unit): Result[] {
  const [ours, ...others] = entries.map((entry) => ({ ...entry, median: median(entry.runs) }));
  const speed = (result: Result) => (unit === "s" ? 1 / result.median : result.median);
  const isBeaten = (result: Result) =>
    others.some((other) => other.program === result.program && speed(other) > speed(result));
  return [
    ours,
    ...others.map((other) => (isBeaten(other) ? other : { ...other, speedup: speed(ours) / speed(other) })),
  ];
}

export function highestPeaks(entries: MemoryEntry[]): MemoryEntry[] {
  const rising = entries.toSorted((a, b) => (a.peak_resident_bytes ?? 0) - (b.peak_resident_bytes ?? 0));
  const highest = new Map(rising.map((entry) => [`${entry.settings} ${entry.rank}`, entry]));
  return [...highest.values()].sort((a, b) => a.settings.localeCompare(b.settings) || a.rank - b.rank);
}

function formatSpeeds({ rows }: Report): string {
  const lines = rows.flatMap(({ label, unit, results }) => {
    const figure = (value: number) => value.toFixed(unit === "s" ? 2 : 1);
    return results
      .filter((result, index) => index === 0 || result.speedup !== undefined)
      .map(({ program, settings, median, runs, speedup }, index) => [
        index === 0 ? label : "",
        `${program}, ${settings}`,
        `${figure(median)} ${unit}`,
        `${figure(Math.min(...runs))}-${figure(Math.max(...runs))}`,
        speedup === undefined ? "" : `${speedup.toFixed(2)}x`,
      ]);
  });
  return formatTable(["Row", "Server", "Median", "Range", "Speed-up"], lines, 2);
}

function formatMemory({ memory }: Report): string {
  const lines = memory.map(({ settings, rank, peak_resident_bytes, weight_bytes, pool_bytes }) => [
    settings,
    String(rank),
    peak_resident_bytes === null ? "unknown" : formatBytes(peak_resident_bytes),
    formatBytes(weight_bytes),
    formatBytes(pool_bytes),
  ]);
  return formatTable(["Server", "Rank", "Peak resident", "Weights", "KV pool"], lines, 2);
}

export function formatReport(report: Report): string {
  return [
    `${report.model} on ${report.cpu ?? "an unknown CPU"}, --threads ${report.threads}`,
    formatSpeeds(report),
    ...report.skipped.map(({ name, reason }) => `Skipped ${name}: ${reason}.`),
    ...(report.memory.length > 0 ? [formatMemory(report)] : []),
  ].join("\n\n");
}
