import { rmSync, symlinkSync } from "node:fs";
import { join } from "node:path";
import { installModule, runCmake } from "./addon.js";
import { fetchToolkit, installedToolkit } from "./cuda-toolkit.js";
import { say } from "./report.js";
import { checkToolchain } from "./toolchain.js";

/** @param {import("./layout.js").Layout} layout */
export async function buildCudaAddon({ root, build }) {
  checkToolchain();
  const { nvcc, cublas, nccl, ncclInclude } = installedToolkit() ?? (await fetchToolkit());
  say(`compiling the CUDA kernels with ${nvcc}; later starts skip this`);
  const folder = join(build, "cuda");
  const definitions = [
    `-DCMAKE_CUDA_COMPILER=${nvcc}`,
    `-DCUBLAS_LIBRARY=${cublas}`,
    `-DNCCL_LIBRARY=${nccl}`,
    `-DNCCL_INCLUDE=${ncclInclude}`,
  ];
  await runCmake(root, folder, { source: "kernels/cuda", definitions });
  await installModule(folder, build, "headshard-cuda.node");
  const link = join(build, "native", "cublas");
  rmSync(link, { force: true });
  symlinkSync(cublas, link);
}
