import { existsSync } from "node:fs";
import { delimiter, join } from "node:path";
import { say } from "./report.js";

const MODULE = "headshard-gloo.node";

/** The folder under which Gloo is installed. Its TCP transport exists only on Linux. */
function glooPrefix() {
  if (process.platform !== "linux") return undefined;
  const prefixes = [...(process.env.CMAKE_PREFIX_PATH ?? "").split(delimiter).filter(Boolean), "/usr/local", "/usr"];
  return prefixes.find((prefix) => existsSync(join(prefix, "include", "gloo", "allreduce.h")));
}

/** @type {import("./target.js").Target} */
const glooTarget = {
  name: "gloo",
  output: `native/${MODULE}`,
  folders: ["kernels/binding", "kernels/collectives", "kernels/core"],
  pattern: /(\.h|gloo\w*\.(cc|cmake))$/,
  files: ["setup/gloo.js", "kernels/CMakeLists.txt"],
  settings: () => [process.arch, glooPrefix(), Boolean(process.env.HEADSHARD_WARNINGS_AS_ERRORS)],
  async build({ root, build }) {
    const { installModule, runCmake } = await import("./addon.js");
    say("compiling the collectives for several hosts; later starts skip this");
    const folder = join(build, "gloo");
    await runCmake(root, folder, { definitions: ["-DHEADSHARD_GLOO=ON", "-UGLOO_*"], target: "headshard-gloo" });
    await installModule(folder, build, MODULE);
  },
};

/** Nothing while the library is absent, so the first start after it is installed builds the module. */
export const glooTargets = () => (glooPrefix() ? [glooTarget] : []);
