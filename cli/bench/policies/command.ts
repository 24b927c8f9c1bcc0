import { Command } from "commander";
import { fetchModel } from "../../flags/model.ts";
import { decimal, repeatable } from "../../flags/values.ts";
import type { BuildRanks } from "../../serve.ts";
import { addLongPromptFlags, type LongPromptFlags } from "../long-prompt-flags.ts";

export interface PoliciesFlags extends LongPromptFlags {
  policy?: string[];
  budget: number;
}

export function policiesCommand(buildRanks: BuildRanks): Command {
  return addLongPromptFlags(new Command("policies"))
    .description("time each policy's scoring, and its decoding beside dense decoding")
    .option("--policy <policy>", "as for eval; may be repeated (default: every one that the model can run)", repeatable)
    .option("--budget <budget>", "for the default policies", decimal, 0.125)
    .action(async (_model, flags: PoliciesFlags) => {
      const modelPath = await fetchModel(flags);
      const { formatReport, timePolicies } = await import("./run.ts");
      await buildRanks();
      const report = await timePolicies(modelPath, flags);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
    });
}
