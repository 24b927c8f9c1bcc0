import { availableParallelism } from "node:os";
import { Command } from "commander";
import { addModelFlags, addShardingFlags, fetchModel, type ModelFlags, type ShardingFlags } from "../../flags/model.ts";
import { integer, notBlank, repeatable, size } from "../../flags/values.ts";
import type { BuildRanks } from "../../serve.ts";

export interface PoliciesFlags extends ModelFlags, ShardingFlags {
  policy?: string[];
  budget: string;
  text?: string;
  promptTokens: number;
  outputTokens: number;
  runs: number;
  threads: number;
  json?: boolean;
}

export function policiesCommand(buildRanks: BuildRanks): Command {
  return addShardingFlags(addModelFlags(new Command("policies")))
    .description("time each retention policy's scoring, and its decoding beside dense decoding")
    .option("--policy <policy>", "may be repeated (default: every one that the model can run)", repeatable)
    .option("--budget <budget>", "for the default policies", notBlank, "0.125")
    .option("--text <file>", "cut the prompt from this text (default: random tokens)", notBlank)
    .option("--prompt-tokens <count>", "tokens in the prompt", size(), 7168)
    .option("--output-tokens <count>", "tokens to decode", integer(8), 130)
    .option("--runs <count>", "timed runs of each policy", integer(1), 3)
    .option("--threads <count>", "compute threads over all ranks", integer(1, 1024), availableParallelism())
    .option("--json", "print the results as JSON")
    .action(async (_model, flags: PoliciesFlags) => {
      const modelPath = await fetchModel(flags);
      const { formatReport, timePolicies } = await import("./run.ts");
      await buildRanks();
      const report = await timePolicies(modelPath, flags);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
    });
}
