// The builders load only when needed, which keeps the start of a built tree quick.

/** @import { Target } from "./target.js" */

const MANIFESTS = ["package.json", "package-lock.json"];

/**
 * @param {string} name
 * @param {string[]} folders
 * @returns {Target}
 */
function bundleTarget(name, folders) {
  return {
    name,
    output: `js/${name}.js`,
    folders: [name, "common", "proto", ...folders],
    pattern: /^(?!proto\/generated\/).*\.(ts|js|json)$/,
    files: [...MANIFESTS, "setup/bundle.js"],
    // A bundle holds the paths of files in node_modules.
    settings: (layout) => [layout.root],
    build: async (layout) => (await import("./bundle.js")).bundle(name, layout),
  };
}

export const cliTarget = bundleTarget("cli", ["coordinator", "worker", "kernels"]);
const workerTarget = bundleTarget("worker", ["kernels"]);

/** @type {Target} */
const addonTarget = {
  name: "addon",
  output: "native/headshard.node",
  folders: ["kernels"],
  pattern: /(\.(c|cc|cpp|h|hpp|inc|inl|cu|cuh|cmake)|CMakeLists\.txt)$/,
  files: ["setup/addon.js"],
  settings: () => [process.platform, process.arch, Boolean(process.env.HEADSHARD_WARNINGS_AS_ERRORS)],
  build: async (layout) => (await import("./addon.js")).buildAddon(layout),
};

/** What a rank needs. Commands that start none never build these. */
export const rankTargets = [workerTarget, addonTarget];
export const allTargets = [cliTarget, ...rankTargets];
