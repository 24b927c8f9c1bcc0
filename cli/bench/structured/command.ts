import { Command } from "commander";
import { UserError } from "../../../common/errors.ts";
import { fetchModel } from "../../flags/model.ts";
import { integer } from "../../flags/values.ts";
import type { BuildRanks } from "../../serve.ts";
import { addInProcessFlags, type InProcessFlags } from "../long-prompt-flags.ts";

export interface StructuredFlags extends InProcessFlags {
  samples: number;
  maxTokens: number;
}

export function structuredCommand(buildRanks: BuildRanks): Command {
  return addInProcessFlags(new Command("structured"))
    .description("validate sampled replies to 20 JSON schemas, and time decoding with and without them")
    .option("--samples <count>", "replies to validate for each schema; 0 measures only speed", integer(0, 128), 10)
    .option("--max-tokens <count>", "a reply that needs more counts as invalid", integer(8), 768)
    .action(async (_model, flags: StructuredFlags) => {
      const modelPath = await fetchModel(flags);
      const { formatReport, measureStructured } = await import("./run.ts");
      await buildRanks();
      const report = await measureStructured(modelPath, flags);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
      if (report.valid < report.sampled) throw new UserError(`${report.sampled - report.valid} replies were not valid`);
    });
}
