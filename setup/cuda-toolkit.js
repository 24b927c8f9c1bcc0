import { existsSync, readdirSync, realpathSync, rmSync, writeFileSync } from "node:fs";
import { machine } from "node:os";
import { delimiter, dirname, join } from "node:path";
import { cacheDirectory } from "../common/cache-directory.js";
import { withFileLock } from "../common/file-lock.js";
import { DRIVER_VERSION_FILE, driverVersion } from "../common/nvidia-driver.js";
import { isInstalled, run } from "./programs.js";
import { SetupError, say } from "./report.js";

const PACKAGES = [
  "nvidia-cuda-nvcc==13.2.86",
  "nvidia-nvvm==13.2.86",
  "nvidia-cuda-crt==13.2.86",
  "nvidia-cuda-runtime==13.2.86",
  "nvidia-cuda-cccl==13.3.5.0.6",
  "nvidia-cublas==13.4.3.11",
  "nvidia-nccl-cu13==2.32.3",
];
/** The first whose compiler takes C++20. */
const OLDEST_CUDA = 12;
const OLDEST_DRIVER_FOR_PACKAGES = 580;

/**
 * @typedef {object} Toolkit
 * @property {string} nvcc
 * @property {string} cublas
 * @property {string} nccl
 * @property {string} ncclInclude
 */

/**
 * @param {string} prefix
 * @param {string} name
 * @param {number} oldest Its major version.
 */
function libraryIn(prefix, name, oldest) {
  const folders = ["lib64", "lib", `lib/${machine()}-linux-gnu`].map((folder) => join(prefix, folder));
  const isWanted = (/** @type {string} */ file) =>
    Number(new RegExp(`^lib${name}\\.so\\.(\\d+)$`).exec(file)?.[1]) >= oldest;
  return folders.filter(existsSync).flatMap((folder) =>
    readdirSync(folder)
      .filter(isWanted)
      .map((file) => join(folder, file)),
  )[0];
}

/**
 * @param {string} home
 * @param {string[]} ncclPrefixes
 * @returns {Toolkit | undefined}
 */
function toolkitIn(home, ncclPrefixes) {
  const nvcc = join(home, "bin", "nvcc");
  const cublas = libraryIn(home, "cublas", OLDEST_CUDA);
  const prefix = ncclPrefixes.find((prefix) => existsSync(join(prefix, "include", "nccl.h")));
  const nccl = prefix && libraryIn(prefix, "nccl", 2);
  return existsSync(nvcc) && cublas && nccl ? { nvcc, cublas, nccl, ncclInclude: join(prefix, "include") } : undefined;
}

/** The one that CUDA_HOME names, or else that of the nvcc on the PATH, if it is recent and has cuBLAS and NCCL. */
export function installedToolkit() {
  const { CUDA_HOME, NCCL_HOME, PATH = "" } = process.env;
  const onPath = PATH.split(delimiter)
    .map((folder) => join(folder, "nvcc"))
    .find(existsSync);
  const home = CUDA_HOME || (onPath && dirname(dirname(realpathSync(onPath))));
  return home ? toolkitIn(home, NCCL_HOME ? [NCCL_HOME] : [home, "/usr/local", "/usr"]) : undefined;
}

export const packagesFolder = () =>
  join(cacheDirectory(), "cuda", PACKAGES.map((name) => name.split("==")[1]).join("_"));

/** Spares a host whose driver cannot run the packages a long download and build. */
export function checkDriverRunsPackages(versionFile = DRIVER_VERSION_FILE) {
  const version = driverVersion(versionFile);
  if (version < OLDEST_DRIVER_FOR_PACKAGES) {
    throw new SetupError(
      `NVIDIA driver ${version} needs CUDA 12: set CUDA_HOME and NCCL_HOME, update the driver to ${OLDEST_DRIVER_FOR_PACKAGES}, or use --device cpu`,
    );
  }
}

/** @returns {Promise<Toolkit>} */
export async function fetchToolkit() {
  checkDriverRunsPackages();
  const folder = packagesFolder();
  const doneMark = join(folder, "installed");
  await withFileLock(folder, async () => {
    if (existsSync(doneMark)) return;
    say(
      `found no CUDA ${OLDEST_CUDA} or later with cuBLAS and NCCL; fetching NVIDIA's packages (1.2 GB) into ${folder}`,
    );
    rmSync(folder, { recursive: true, force: true });
    const install = ["-m", "pip", "install", "--quiet", "--no-deps", "--only-binary=:all:", "--target", folder];
    if (!isInstalled("python3") || (await run("python3", [...install, ...PACKAGES])) !== "passed") {
      throw new SetupError(
        "could not fetch CUDA with `python3 -m pip`: install pip, set CUDA_HOME and NCCL_HOME, or use --device cpu",
      );
    }
    writeFileSync(doneMark, "");
  });
  const toolkit = toolkitIn(join(folder, "nvidia", "cu13"), [join(folder, "nvidia", "nccl")]);
  if (!toolkit) throw new SetupError(`${folder} is damaged: delete it, then try again`);
  return toolkit;
}
