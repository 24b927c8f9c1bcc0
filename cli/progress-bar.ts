import type { ProgressListener } from "../common/hub/download.ts";
import { formatBytes } from "./text-layout.ts";

const BAR_CELLS = 20;

export interface ProgressBar {
  /** `total` follows the percentage. */
  show(name: string, share: number, total?: string): void;
  /** The same for a download. */
  update: ProgressListener;
  end(): void;
}

function describe(name: string, share: number, total: string | undefined, columns: number): string {
  const bar = "#".repeat(Math.floor(share * BAR_CELLS)).padEnd(BAR_CELLS, "-");
  const figures = ` [${bar}] ${String(Math.floor(share * 100)).padStart(3)}%${total ? ` of ${total}` : ""}`;
  // A line that wraps cannot be redrawn.
  return name.slice(0, Math.max(columns - figures.length - 1, 0)) + figures;
}

/** Redraws one line on a terminal. Elsewhere it prints a line for each quarter, which suits a log. */
export function progressBar(output: NodeJS.WriteStream): ProgressBar {
  const steps = output.isTTY ? 100 : 4;
  let drawn = "";
  let lineIsOpen = false;
  const end = () => {
    if (lineIsOpen) output.write("\n");
    lineIsOpen = false;
  };
  const show = (name: string, share: number, total?: string) => {
    const state = `${name} ${Math.floor(share * steps)}`;
    if (state === drawn) return;
    drawn = state;
    output.write(`${output.isTTY ? "\r\x1b[K" : ""}${describe(name, share, total, output.columns || 120)}`);
    lineIsOpen = true;
    if (!output.isTTY || share === 1) end();
  };
  return {
    show,
    update: ({ name, bytes, totalBytes }) => show(name, bytes / totalBytes, formatBytes(totalBytes)),
    end,
  };
}
