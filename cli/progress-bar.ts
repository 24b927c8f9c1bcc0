import type { Progress, ProgressListener } from "../common/hub/download.ts";
import { formatBytes } from "./text-layout.ts";

const BAR_CELLS = 20;

function describe({ name, bytes, totalBytes }: Progress, columns: number): string {
  const share = bytes / totalBytes;
  const bar = "#".repeat(Math.floor(share * BAR_CELLS)).padEnd(BAR_CELLS, "-");
  const figures = ` [${bar}] ${String(Math.floor(share * 100)).padStart(3)}% of ${formatBytes(totalBytes)}`;
  // A line that wraps cannot be redrawn.
  return name.slice(0, Math.max(columns - figures.length - 1, 0)) + figures;
}

/** Redraws one line on a terminal. Elsewhere it prints a line for each quarter, which suits a log. */
export function progressBar(output: NodeJS.WriteStream): { update: ProgressListener; end(): void } {
  const steps = output.isTTY ? 100 : 4;
  let drawn = "";
  let lineIsOpen = false;
  const end = () => {
    if (lineIsOpen) output.write("\n");
    lineIsOpen = false;
  };
  const update = (progress: Progress) => {
    const state = `${progress.name} ${Math.floor((progress.bytes / progress.totalBytes) * steps)}`;
    if (state === drawn) return;
    drawn = state;
    output.write(`${output.isTTY ? "\r\x1b[K" : ""}${describe(progress, output.columns || 120)}`);
    lineIsOpen = true;
    if (!output.isTTY || progress.bytes === progress.totalBytes) end();
  };
  return { update, end };
}
