// Takes the flags of `serve` as they were typed, to hand them to the servers that the benchmark starts.
import { Command, Option } from "commander";
import { variableOf } from "../../flags/sources.ts";
import { addServeFlags } from "../../serve.ts";

export interface Forwarded {
  flags: string[];
  /** What may hold a password, and so belongs neither in a report nor on a command line. */
  variables: NodeJS.ProcessEnv;
}

const GROUP = "Flags of `serve`, for the servers that it starts:";
/** Those servers listen on free loopback ports, in plain text. */
const LISTENER_FLAG = /^(host|port|grpc-port|ssl-.*)$/;
const SECRET_FLAG = /url|secret|key/;

/** Adds each flag of `serve` that the command does not have in a form of its own. */
export function addForwardedFlags(command: Command): Command {
  const own = new Set(command.options.map(({ long }) => long));
  for (const option of addServeFlags(new Command(), { ranks: 1, logLevel: "warn" }).options) {
    if (own.has(option.long) || LISTENER_FLAG.test(option.name())) continue;
    const copy = new Option(option.flags, option.description).helpGroup(GROUP);
    const checkAndKeep = (text: string, earlier: string[] = []) => {
      option.parseArg?.(text, undefined);
      return [...earlier, text];
    };
    command.addOption(option.required ? copy.argParser(checkAndKeep) : copy);
  }
  return command;
}

export const isForwarded = (option: Option) => option.helpGroupHeading === GROUP;

export function forwardedBy(command: Command): Forwarded {
  const forwarded: Forwarded = { flags: [], variables: {} };
  for (const option of command.options.filter(isForwarded)) {
    const key = option.attributeName();
    if ((command.getOptionValueSource(key) ?? "default") === "default") continue;
    const value: string[] | boolean = command.getOptionValue(key);
    if (!Array.isArray(value)) forwarded.flags.push(...(value === option.negate ? [] : [`${option.long}`]));
    else if (SECRET_FLAG.test(option.name())) forwarded.variables[variableOf(option)] = value.at(-1);
    else forwarded.flags.push(...value.map((text) => `${option.long}=${text}`));
  }
  return forwarded;
}
