import { type Command, InvalidArgumentError, type Option } from "commander";
import { messageOf, UserError } from "../../common/errors.ts";
import { readTextFile } from "../../common/text-file.ts";

export const variableOf = (option: Option) => `HEADSHARD_${option.name().replaceAll("-", "_").toUpperCase()}`;

function parseSwitch(text: string): boolean {
  if (/^(1|true|yes|on)$/i.test(text)) return true;
  if (/^(0|false|no|off)$/i.test(text)) return false;
  throw new InvalidArgumentError("Expected true or false.");
}

function parseValue(option: Option, texts: string[], origin: string): unknown {
  try {
    if (!option.required) return parseSwitch(texts.join()) !== option.negate;
    const value = texts.reduce<unknown>((earlier, text) => option.parseArg?.(text, earlier) ?? text, undefined);
    if (texts.length > 1 && !Array.isArray(value)) throw new InvalidArgumentError("Expected one value.");
    return value;
  } catch (error) {
    if (!(error instanceof InvalidArgumentError)) throw error;
    throw new UserError(`${origin} is invalid. ${error.message}`);
  }
}

/** Gives an option a value unless a source of higher rank already did. */
function offer(command: Command, option: Option, texts: string[], source: "env" | "config", origin: string): void {
  const key = option.attributeName();
  if ((command.getOptionValueSource(key) ?? "default") !== "default") return;
  command.setOptionValueWithSource(key, parseValue(option, texts, origin), source);
}

function applyVariables(command: Command): void {
  for (const option of command.options) {
    const text = process.env[variableOf(option)];
    // Kubernetes sets HEADSHARD_PORT=tcp://... in every pod once a service is named headshard.
    if (text && !text.startsWith("tcp://")) offer(command, option, [text], "env", variableOf(option));
  }
}

async function readConfig(path: string): Promise<[string, unknown][]> {
  // Bundled, a CommonJS package that loads lazily has only a default export.
  const [text, { default: yaml }] = await Promise.all([readTextFile(path), import("yaml")]);
  let config: unknown;
  try {
    // Every value stays text, so that a key such as 007 or a 64-bit seed reads as it would on the command line.
    config = yaml.parse(text, { schema: "failsafe", customTags: ["null"], logLevel: "error" }) ?? {};
  } catch (error) {
    throw new UserError(`${path} is not valid YAML: ${messageOf(error).split("\n")[0].replace(/:$/, "")}`);
  }
  if (typeof config !== "object" || Array.isArray(config)) {
    throw new UserError(`${path} must hold lines of the form "flag: value"`);
  }
  return Object.entries(config as object);
}

async function applyConfig(command: Command, serve: Command, path: string): Promise<void> {
  for (const [key, value] of await readConfig(path)) {
    const isIt = (option: Option) => option.name() === key.replaceAll("_", "-") && key !== "config";
    const option = command.options.find(isIt);
    if (!option && !serve.options.some(isIt)) {
      throw new UserError(`${path} sets ${key}, which ${command.name()} does not support`);
    }
    if (!option || value === null) continue;
    const isJson = option.flags.endsWith("<json>") && typeof value === "object";
    const texts = isJson ? [JSON.stringify(value)] : [value].flat();
    if (!texts.every((text) => typeof text === "string"))
      throw new UserError(`${key} in ${path} must be a plain value`);
    if (texts.length > 0) offer(command, option, texts, "config", `${key} in ${path}`);
  }
}

/**
 * Lets each flag also come from a `HEADSHARD_*` variable or, failing that, from the `--config` file.
 * Other commands skip the keys that only `serve` has, so that one file serves them all.
 */
export function addFlagSources(command: Command, serve: Command): Command {
  return command.option("--config <file>", "YAML file of flags").hook("preAction", async (_, running) => {
    // A subcommand has flags, and this hook, of its own.
    if (running !== command) return;
    applyVariables(command);
    const path = command.getOptionValue("config");
    if (path !== undefined) await applyConfig(command, serve, path);
  });
}
