// What the benchmarks of a kernel alone have in common.
import { availableParallelism } from "node:os";
import type { Command } from "commander";
import { addonPath } from "../../common/installation.ts";
import { integer } from "../flags/values.ts";
import type { BuildRanks } from "../serve.ts";

export interface KernelFlags {
  context: number;
  runs: number;
  threads: number;
  json?: boolean;
}

export function addKernelFlags(command: Command): Command {
  return command
    .option("--context <tokens>", "cached tokens", integer(1024, 1 << 20), 8192)
    .option("--runs <count>", "timed runs of each row", integer(1), 7)
    .option("--threads <count>", "compute threads", integer(1, 1024), availableParallelism())
    .option("--json", "print the results as JSON");
}

export async function loadKernels(buildRanks: BuildRanks) {
  await buildRanks();
  const { loadAddon, preferredCpuForm } = await import("../../kernels/addon.ts");
  const addon = loadAddon(addonPath);
  return { addon, form: preferredCpuForm(addon) };
}
