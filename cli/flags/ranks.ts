// The flags of the commands that start or lead ranks.
import { InvalidArgumentError, Option } from "commander";

import { DEFAULT_COLLECTIVE_TIMEOUT_SECONDS, type DeviceKind } from "../../common/ranks/settings.ts";

import { decimal, integer } from "./values.ts";

export type DeviceFlag = "auto" | DeviceKind;

const LOG_LEVELS = ["trace", "debug", "info", "warn", "error", "silent"];
export const LONGEST_TIMEOUT_SECONDS = 86_400;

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

export const shutdownTimeoutOption = () =>
  new Option("--shutdown-timeout <seconds>", "how long running requests may go on after SIGTERM")
    .argParser(integer(0, LONGEST_TIMEOUT_SECONDS))
    .default(30);

export const logLevelOption = (defaultLevel: string) =>
  new Option("--log-level <level>", "logs go to stderr").choices(LOG_LEVELS).default(defaultLevel);

export function fraction(text: string): number {
  const value = decimal(text);
  if (value <= 0 || value > 1) throw new InvalidArgumentError("Expected a number above 0 and at most 1.");
  return value;
}
