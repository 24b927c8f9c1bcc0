import { Command } from "commander";
import { UserError } from "../common/errors.ts";
import { readManifest } from "../common/installation.ts";
import { benchCommand } from "./bench.ts";
import { calibrateCommand } from "./calibrate.ts";
import { chatCommand } from "./chat.ts";
import { convertCommand } from "./convert.ts";
import { coordinatorCommand } from "./coordinator.ts";
import { evalCommand } from "./eval.ts";
import { addFlagSources } from "./flags/sources.ts";
import { respell } from "./flags/spelling.ts";
import { generateCommand } from "./generate.ts";
import { planCommand } from "./plan.ts";
import { pullCommand } from "./pull.ts";
import { quickstartCommand } from "./quickstart.ts";
import { selftestCommand } from "./selftest.ts";
import { type BuildRanks, serveCommand } from "./serve.ts";
import { workerCommand } from "./worker.ts";

function printError(message: string): void {
  process.stderr.write(`headshard: ${message.trim().replace(/\s*\n\s*/g, " ")}\n`);
}

/** A subcommand's file imports anything heavy inside its action, so only the one that runs is loaded. */
function createProgram(buildRanks: BuildRanks): Command {
  const { version, description } = readManifest();
  const program = new Command("headshard")
    .description(description)
    .version(version)
    .enablePositionalOptions()
    .configureOutput({ outputError: (message) => printError(message.replace(/^error: /, "")) });
  const serve = serveCommand(buildRanks);
  const prepare = (command: Command): Command => {
    command.commands.forEach(prepare);
    return addFlagSources(command, serve).copyInheritedSettings(program);
  };
  const add = (command: Command, hidden = false) => program.addCommand(prepare(command), { hidden });
  for (const command of [serve, chatCommand(), generateCommand(), pullCommand(), planCommand()]) add(command);
  add(convertCommand(buildRanks));
  add(calibrateCommand(buildRanks));
  add(evalCommand());
  add(benchCommand(buildRanks));
  for (const command of [coordinatorCommand(), workerCommand(buildRanks), selftestCommand(buildRanks)]) add(command);
  add(quickstartCommand(buildRanks), true);
  return program;
}

export async function main(args: string[], buildRanks: BuildRanks): Promise<void> {
  // A reader such as `head` may leave early.
  process.stdout.on("error", (error: NodeJS.ErrnoException) => {
    if (error.code !== "EPIPE") throw error;
    process.exit(0);
  });
  try {
    const program = createProgram(buildRanks);
    await program.parseAsync(respell(program, args), { from: "user" });
  } catch (error) {
    if (!(error instanceof UserError)) throw error;
    printError(error.message);
    process.exit(1);
  }
}
