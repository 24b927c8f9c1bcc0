import { Command } from "commander";
import { UserError } from "../../../common/errors.ts";
import { fetchModel } from "../../flags/model.ts";
import { listOf, notBlank, repeatable, size } from "../../flags/values.ts";
import type { BuildRanks } from "../../serve.ts";
import { addInProcessFlags, type InProcessFlags } from "../long-prompt-flags.ts";

export interface PrefillFlags extends InProcessFlags {
  text?: string;
  policy?: string[];
  policyArtifact?: string[];
  lengths?: number[];
}

export function prefillCommand(buildRanks: BuildRanks): Command {
  return addInProcessFlags(new Command("prefill"))
    .description("time the first token under each prefill policy beside dense, at several prompt lengths")
    .option("--text <file>", "cut the prompts from this text (required)", notBlank)
    .option("--policy <policy>", "as for eval; may be repeated (default: every block-sparse method)", repeatable)
    .option("--policy-artifact <file>", "a file from `calibrate --out`; may be repeated", repeatable)
    .option(
      "--lengths <list>",
      "prompt lengths in tokens (default: from 512 to 7680)",
      listOf((text) => [size()(text)]),
    )
    .action(async (_model, flags: PrefillFlags) => {
      if (!flags.text) throw new UserError("give --text FILE: what a policy skips depends on the prompt's words");
      const modelPath = await fetchModel(flags);
      const [{ timePrefill }, { formatReport }] = await Promise.all([import("./run.ts"), import("./report.ts")]);
      await buildRanks();
      const report = await timePrefill(modelPath, flags.text, flags);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
    });
}
