import { constants } from "node:os";
import { Command } from "commander";
import { UserError } from "../common/errors.ts";
import type { CalibrateFlags } from "./calibrate/calibration.ts";
import { METHODS, type Method } from "./calibrate/methods.ts";
import { formatReport } from "./calibrate/report.ts";
import { addModelFlags } from "./flags/model.ts";
import { integer, notBlank, repeatable } from "./flags/values.ts";
import type { BuildRanks } from "./serve.ts";

function methodCommand(method: Method, buildRanks: BuildRanks): Command {
  const command = addModelFlags(new Command(method.name))
    .description(method.description)
    .option("--text <file>", "text like the model will see; repeat it for more files", repeatable)
    .option("--out <file>", "where to write (default: the cache, where servers find it)", notBlank);
  method.addFlags?.(command);
  return command
    .option("--threads <count>", "compute threads (default: the cores)", integer(1, 1024))
    .option("--json", "print the report as JSON")
    .action(async (_model, flags: CalibrateFlags & { json?: boolean }) => {
      // By default a signal skips the exit handlers, which stop Python and remove a half-written file.
      for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"] as const) {
        process.on(signal, () => process.exit(128 + constants.signals[signal]));
      }
      const { runCalibration } = await import("./calibrate/run.ts");
      const report = await runCalibration(method, flags, buildRanks);
      console.log(flags.json ? JSON.stringify(report) : formatReport(report));
    });
}

export function calibrateCommand(buildRanks: BuildRanks): Command {
  const command = new Command("calibrate")
    .description("fit a policy to a model, on your own text")
    .usage("<method> [model] --text <file> [options]")
    .argument("[method...]")
    .allowUnknownOption()
    .action(([name]: string[]) => {
      const problem = !name || name.startsWith("-") ? "name a method first" : `unknown method ${JSON.stringify(name)}`;
      throw new UserError(`${problem}; choose from ${METHODS.map((method) => method.name).join(", ")}`);
    });
  for (const method of METHODS) command.addCommand(methodCommand(method, buildRanks));
  return command;
}
