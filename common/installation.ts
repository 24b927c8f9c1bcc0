import { readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";

export { cacheDirectory } from "./cache-directory.js";

/** The launcher sets both variables; the fallbacks serve tests, which import the sources in place. */
export const packageRoot = process.env.HEADSHARD_PACKAGE_ROOT ?? fileURLToPath(new URL("..", import.meta.url));
const buildDirectory = process.env.HEADSHARD_BUILD_DIR ?? join(packageRoot, "build");

/** For a bundle started from here, which cannot tell either from its own path. */
export const installationEnvironment = { HEADSHARD_PACKAGE_ROOT: packageRoot, HEADSHARD_BUILD_DIR: buildDirectory };

export const addonPath = join(buildDirectory, "native", "headshard.node");
export const cudaAddonPath = process.env.HEADSHARD_CUDA_ADDON || join(buildDirectory, "native", "headshard-cuda.node");
export const glooAddonPath = join(buildDirectory, "native", "headshard-gloo.node");
export const workerEntry = join(buildDirectory, "js", "worker.cjs");

export function readManifest(): { version: string; description: string } {
  return JSON.parse(readFileSync(join(packageRoot, "package.json"), "utf8"));
}
