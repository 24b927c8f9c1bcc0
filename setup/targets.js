// The builders load only when needed, which keeps the start of a built tree quick.

import { installedToolkit, packagesFolder } from "./cuda-toolkit.js";

/** @import { Target } from "./target.js" */

const MANIFESTS = ["package.json", "package-lock.json"];
export const NATIVE_SOURCES = /(\.(c|cc|cpp|h|hpp|inc|inl|cu|cuh|cmake)|CMakeLists\.txt)$/;

/**
 * @param {string} name
 * @param {string[]} folders
 * @returns {Omit<Target, "output" | "build">}
 */
function bundleSources(name, folders) {
  return {
    name,
    folders: [name, "common", "proto", ...folders],
    pattern: /^(?!proto\/generated\/).*\.(ts|js|json|css)$/,
    files: [...MANIFESTS, "setup/bundle.js", "setup/code-cache.js"],
    // A bundle holds the paths of files in node_modules.
    settings: (layout) => [layout.root],
  };
}

/**
 * The console comes with it, since a coordinator that starts no ranks builds nothing else.
 * @type {Target}
 */
export const cliTarget = {
  ...bundleSources("cli", ["client", "console", "coordinator", "worker", "kernels"]),
  output: "js/cli.js",
  needs: ["js/console/app.js", "js/grammar.cjs"],
  async build(layout) {
    const { bundleCli, bundleConsole } = await import("./bundle.js");
    await bundleConsole(layout);
    await bundleCli(layout);
  },
};

/** @type {Target} */
const workerTarget = {
  ...bundleSources("worker", ["kernels"]),
  output: "js/worker.cjs",
  build: async (layout) => (await import("./bundle.js")).bundleWorker(layout),
};

/** @type {Target} */
const addonTarget = {
  name: "addon",
  output: "native/headshard.node",
  folders: ["kernels"],
  pattern: NATIVE_SOURCES,
  files: ["setup/addon.js"],
  settings: () => [process.platform, process.arch, Boolean(process.env.HEADSHARD_WARNINGS_AS_ERRORS)],
  relocatable: true,
  build: async (layout) => (await import("./addon.js")).buildAddon(layout),
};

/**
 * Only for ranks on GPUs. It fetches a toolkit if none is installed.
 * @type {Target}
 */
export const cudaTarget = {
  ...addonTarget,
  name: "cuda",
  output: "native/headshard-cuda.node",
  // A link into the toolkit, without which the module cannot load.
  needs: ["native/cublas"],
  relocatable: false,
  files: ["setup/addon.js", "setup/cuda.js"],
  settings: (layout) => [...addonTarget.settings(layout), installedToolkit() ?? packagesFolder()],
  build: async (layout) => (await import("./cuda.js")).buildCudaAddon(layout),
};

/** What a rank needs. Commands that start none never build these. */
export const rankTargets = [workerTarget, addonTarget];
export const allTargets = [cliTarget, ...rankTargets];
