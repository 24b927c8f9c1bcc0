import { Command } from "commander";
import { addModelFlags, fetchModel, type ModelFlags } from "./flags/model.ts";

export function pullCommand(): Command {
  return addModelFlags(new Command("pull"))
    .description("fetch or update a model in the cache, and print its path")
    .option("--json", "print the path as JSON")
    .action(async (_model, flags: ModelFlags & { json?: boolean }) => {
      const path = await fetchModel(flags, { update: true });
      console.log(flags.json ? JSON.stringify({ model: flags.model, path }) : path);
    });
}
