import { existsSync, readFileSync } from "node:fs";

export const DRIVER_VERSION_FILE = "/proc/driver/nvidia/version";

/** The major version. NaN, which is below no limit, if the file does not say. */
export function driverVersion(file = DRIVER_VERSION_FILE) {
  return Number(existsSync(file) ? / (\d{3,})\.\d+/.exec(readFileSync(file, "utf8"))?.[1] : undefined);
}
