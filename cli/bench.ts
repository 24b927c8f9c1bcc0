import { availableParallelism } from "node:os";
import { Command, InvalidArgumentError } from "commander";
import { UserError } from "../common/errors.ts";
import { attentionCommand } from "./bench/attention.ts";
import { blocksCommand } from "./bench/blocks.ts";
import { offloadingCommand } from "./bench/offloading/command.ts";
import { policiesCommand } from "./bench/policies/command.ts";
import { prefillCommand } from "./bench/prefill/command.ts";
import { ROW_NAMES, type RowName } from "./bench/rows.ts";
import { serveBenchCommand } from "./bench/serve/command.ts";
import { structuredCommand } from "./bench/structured/command.ts";
import { variantsCommand } from "./bench/variants/command.ts";
import { addModelFlags, fetchModel, type ModelFlags } from "./flags/model.ts";
import { integer, notBlank } from "./flags/values.ts";
import type { BuildRanks } from "./serve.ts";

export interface BenchFlags extends ModelFlags {
  rows?: RowName[];
  runs: number;
  threads: number;
  outputTokens: number;
  llamaServer?: string;
  json?: boolean;
}

function rowList(text: string, earlier?: RowName[]): RowName[] {
  const names = text.split(",").map((name) => name.trim() as RowName);
  if (!names.every((name) => ROW_NAMES.includes(name))) {
    throw new InvalidArgumentError(`The rows are ${ROW_NAMES.join(", ")}.`);
  }
  return [...new Set([...(earlier ?? []), ...names])];
}

export function benchCommand(buildRanks: BuildRanks): Command {
  return addModelFlags(new Command("bench"))
    .description("start a server and measure its speed and memory, beside llama.cpp if asked")
    .option("--rows <names>", `some of ${ROW_NAMES.join(", ")} (default: all)`, rowList)
    .option("--runs <count>", "timed runs of each row", integer(1), 5)
    .option("--threads <count>", "compute threads of each server", integer(1, 1024), availableParallelism())
    .option("--output-tokens <count>", "tokens that each stream decodes", integer(8), 128)
    .option("--llama-server <path>", "llama.cpp's llama-server, to run on the same file", notBlank)
    .option("--json", "print the results as JSON")
    .addCommand(serveBenchCommand(buildRanks))
    .addCommand(attentionCommand(buildRanks))
    .addCommand(blocksCommand(buildRanks))
    .addCommand(variantsCommand(buildRanks))
    .addCommand(policiesCommand(buildRanks))
    .addCommand(prefillCommand(buildRanks))
    .addCommand(offloadingCommand(buildRanks))
    .addCommand(structuredCommand(buildRanks))
    .hook("preSubcommand", (bench, subcommand) => {
      const early = bench.options.find((option) => bench.getOptionValueSource(option.attributeName()) === "cli");
      if (early) throw new UserError(`flags such as ${early.long} go after "bench ${subcommand.name()}"`);
    })
    .action(async (_model, flags: BenchFlags) => {
      const modelPath = await fetchModel(flags);
      const [{ runBenchmark }, { formatReport }] = await Promise.all([
        import("./bench/run.ts"),
        import("./bench/report.ts"),
      ]);
      await buildRanks();
      const report = await runBenchmark(modelPath, flags);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
    });
}
