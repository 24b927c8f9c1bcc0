import { Command } from "commander";
import type { AttentionRun } from "../../worker/benchmarks/attention.ts";
import { VARIANTS } from "../../worker/benchmarks/variants.ts";
import type { BuildRanks } from "../serve.ts";
import { formatTable } from "../text-layout.ts";
import { addKernelFlags, type KernelFlags, loadKernels } from "./kernel-flags.ts";
import { median } from "./rates.ts";

const QUERY_TOKENS = [1, 4];

function summarize(variant: string, tokens: number, runs: AttentionRun[]) {
  const microseconds = (key: keyof AttentionRun) => 1e6 * median(runs.map((run) => run[key]));
  return {
    variant,
    query_tokens: tokens,
    microseconds: microseconds("secondsPerLayer"),
    memory_microseconds: microseconds("memorySeconds"),
    arithmetic_microseconds: microseconds("arithmeticSeconds"),
    roofline_share: median(runs.map((run) => Math.max(run.memorySeconds, run.arithmeticSeconds) / run.secondsPerLayer)),
  };
}

function format(rows: ReturnType<typeof summarize>[]): string {
  const header = ["Variant", "Query tokens", "µs per layer", "Memory limit", "Arithmetic limit", "Of the roofline"];
  const cells = rows.map((row) => [
    row.variant,
    String(row.query_tokens),
    ...[row.microseconds, row.memory_microseconds, row.arithmetic_microseconds].map((time) => time.toFixed(0)),
    `${Math.round(100 * row.roofline_share)}%`,
  ]);
  return formatTable(header, cells, 1);
}

export function attentionCommand(buildRanks: BuildRanks): Command {
  return addKernelFlags(new Command("attention"))
    .description("time the CPU decode attention kernel for GQA, GTA, GLA and MLA against this machine's roofline")
    .action(async ({ json, ...flags }: KernelFlags) => {
      const { addon, form } = await loadKernels(buildRanks);
      const { timeAttention } = await import("../../worker/benchmarks/attention.ts");
      const settings = { ...flags, form };
      const rows = [];
      for (const [name, variant] of Object.entries(VARIANTS)) {
        const timings = await timeAttention(addon, variant, QUERY_TOKENS, settings);
        rows.push(...timings.map((runs, index) => summarize(name, QUERY_TOKENS[index], runs)));
      }
      const title = `${settings.form} kernels, ${flags.threads} threads, ${flags.context} cached tokens`;
      console.log(json ? JSON.stringify({ ...settings, rows }) : `${title}\n\n${format(rows)}`);
    });
}
