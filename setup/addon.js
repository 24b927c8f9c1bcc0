import { existsSync } from "node:fs";
import { copyFile, mkdir, readFile, rename, rm, writeFile } from "node:fs/promises";
import { createRequire } from "node:module";
import { availableParallelism } from "node:os";
import { dirname, join } from "node:path";
import { run } from "./programs.js";
import { SetupError, say } from "./report.js";
import { checkToolchain } from "./toolchain.js";

const require = createRequire(import.meta.url);

const nodeHeaders = () => [
  `-DNODE_API_INCLUDE=${require("node-api-headers").include_dir}`,
  `-DNODE_ADDON_API_INCLUDE=${dirname(require.resolve("node-addon-api"))}`,
];

/**
 * Configures and builds in `folder`, reusing the objects of an earlier build where that is safe.
 * @param {string} root
 * @param {string} folder
 * @param {{ source?: string, definitions?: string[], target?: string, bindings?: boolean }} [options]
 */
export async function runCmake(root, folder, { source = "kernels", definitions = [], target, bindings = true } = {}) {
  const configure = [
    `-S${join(root, source)}`,
    `-B${folder}`,
    "-DCMAKE_BUILD_TYPE=Release",
    ...(bindings ? nodeHeaders() : []),
    `-DHEADSHARD_WARNINGS_AS_ERRORS=${process.env.HEADSHARD_WARNINGS_AS_ERRORS ? "ON" : "OFF"}`,
    ...definitions,
  ];
  const jobs = process.env.CMAKE_BUILD_PARALLEL_LEVEL || String(availableParallelism());
  const compile = ["--build", folder, "--parallel", jobs, ...(target ? ["--target", target] : [])];

  // A killed compiler leaves a partial object that looks up to date, and CMake's cache cannot move or change compiler.
  const reusableMark = join(folder, "reusable");
  const identity = JSON.stringify([root, folder, process.env.CXX, definitions]);
  const reusable = existsSync(reusableMark) && (await readFile(reusableMark, "utf8")) === identity;
  await rm(reusable ? reusableMark : folder, { recursive: true, force: true, maxRetries: 5 });

  if ((await run("cmake", configure)) !== "passed") {
    throw new SetupError("CMake could not configure the kernels: see its output above");
  }
  const outcome = await run("cmake", compile);
  if (outcome !== "killed") await writeFile(reusableMark, identity);
  if (outcome !== "passed") throw new SetupError("could not compile the kernels: see the output above");
}

/**
 * Running ranks keep the file that they mapped, and starting ones never see half of one.
 * @param {string} folder Where it was compiled.
 * @param {string} build
 * @param {string} name
 */
export async function installModule(folder, build, name) {
  const installed = join(build, "native", name);
  await mkdir(dirname(installed), { recursive: true });
  await copyFile(join(folder, name), `${installed}.partial`);
  await rename(`${installed}.partial`, installed);
}

/** @param {import("./layout.js").Layout} layout */
export async function buildAddon({ root, build }) {
  checkToolchain();
  say("compiling the kernels; later starts skip this");
  const folder = join(build, "cmake");
  await runCmake(root, folder);
  await installModule(folder, build, "headshard.node");
}
