import { homedir } from "node:os";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

/** The launcher sets both variables; the fallbacks serve tests, which import the sources in place. */
export const packageRoot = process.env.HEADSHARD_PACKAGE_ROOT ?? fileURLToPath(new URL("..", import.meta.url));
const buildDirectory = process.env.HEADSHARD_BUILD_DIR ?? join(packageRoot, "build");

export const addonPath = join(buildDirectory, "native", "headshard.node");
export const workerEntry = join(buildDirectory, "js", "worker.js");

export function cacheDirectory(): string {
  return process.env.HEADSHARD_CACHE_DIR ?? join(process.env.XDG_CACHE_HOME ?? join(homedir(), ".cache"), "headshard");
}
