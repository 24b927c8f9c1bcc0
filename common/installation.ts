import { readFileSync } from "node:fs";
import { join } from "node:path";
import { packageRoot } from "./package-root.js";

export { cacheDirectory } from "./cache-directory.js";
export { packageRoot };

/** The launcher sets the variable; the fallback serves tests, which import the sources in place. */
const buildDirectory = process.env.HEADSHARD_BUILD_DIR ?? join(packageRoot, "build");

/** For a bundle started from here, which cannot tell either from its own path. */
export const installationEnvironment = { HEADSHARD_PACKAGE_ROOT: packageRoot, HEADSHARD_BUILD_DIR: buildDirectory };

export const addonPath = join(buildDirectory, "native", "headshard.node");
export const cudaAddonPath = process.env.HEADSHARD_CUDA_ADDON || join(buildDirectory, "native", "headshard-cuda.node");
export const glooAddonPath = join(buildDirectory, "native", "headshard-gloo.node");
export const workerEntry = join(buildDirectory, "js", "worker.cjs");
export const consoleFolder = join(buildDirectory, "js", "console");
export const grammarThreadEntry = join(buildDirectory, "js", "grammar.cjs");

export function readManifest(): { version: string; description: string } {
  return JSON.parse(readFileSync(join(packageRoot, "package.json"), "utf8"));
}
