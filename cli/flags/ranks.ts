// The flags of the commands that start or lead ranks.
import { type Command, InvalidArgumentError, Option } from "commander";
import { UserError } from "../../common/errors.ts";
import { DEFAULT_COLLECTIVE_TIMEOUT_SECONDS, type DeviceKind } from "../../common/ranks/settings.ts";
import { readTextFile } from "../../common/text-file.ts";
import { decimal, integer, notBlank } from "./values.ts";

export type DeviceFlag = "auto" | DeviceKind;

export interface SecretFlags {
  workerSecret?: string;
  workerSecretFile?: string;
}

const LOG_LEVELS = ["trace", "debug", "info", "warn", "error", "silent"];
const LONGEST_TIMEOUT_SECONDS = 86_400;

export const deviceOption = (defaultDevice: DeviceFlag = "auto") =>
  new Option("--device <device>", "where the ranks compute").choices(["auto", "cpu", "cuda"]).default(defaultDevice);

export const threadsOption = () =>
  new Option("--threads <count>", "compute threads per rank (default: the cores, shared among ranks)").argParser(
    integer(1, 1024),
  );

export const timeoutOption = (description: string) =>
  new Option("--collective-timeout <seconds>", description)
    .argParser(integer(1, LONGEST_TIMEOUT_SECONDS))
    .default(DEFAULT_COLLECTIVE_TIMEOUT_SECONDS);

export const logLevelOption = (defaultLevel: string) =>
  new Option("--log-level <level>", "logs go to stderr").choices(LOG_LEVELS).default(defaultLevel);

export function fraction(text: string): number {
  const value = decimal(text);
  if (value <= 0 || value > 1) throw new InvalidArgumentError("Expected a number above 0 and at most 1.");
  return value;
}

export function addSecretFlags(command: Command): Command {
  return command
    .option("--worker-secret <secret>", "secret that the coordinator and its workers share", notBlank)
    .option("--worker-secret-file <file>", "file that holds the secret", notBlank);
}

/** Space around it does not count, so a file's last line end is no part of it. */
export async function readSecret({ workerSecret, workerSecretFile }: SecretFlags): Promise<string> {
  if (workerSecret && workerSecretFile) throw new UserError("give --worker-secret or --worker-secret-file, not both");
  const secret = (workerSecretFile ? await readTextFile(workerSecretFile) : workerSecret)?.trim();
  if (secret) return secret;
  throw new UserError(
    workerSecretFile
      ? `${workerSecretFile} holds no secret`
      : "a coordinator and its workers need a shared secret: give --worker-secret-file, --worker-secret or HEADSHARD_WORKER_SECRET",
  );
}
