// The module that nvcc built, with the real cuBLAS and NCCL, as far as it goes without a GPU.
import { existsSync } from "node:fs";
import { beforeEach, expect, test } from "vitest";
import { cudaAddonPath } from "../../common/installation.ts";
import { loadCudaAddon } from "../../kernels/addon.ts";
import { addon } from "../support/kernels/devices.ts";
import { skipFor } from "../support/requirements.ts";

const missing = existsSync(cudaAddonPath) ? undefined : "the CUDA module is not built (npm run compile -- --cuda)";
beforeEach((context) => skipFor(context, missing));

test("it loads with the CPU's operations, and NCCL reports its version", () => {
  const cuda = loadCudaAddon(cudaAddonPath);
  expect(cuda.operations).toEqual(addon.operations);
  expect(cuda.ncclVersion()).toMatch(/^2\.\d\d\.\d+$/);
});

test.skipIf(["/dev/nvidiactl", "/dev/dxg"].some(existsSync))("without a driver it says so in one line", () => {
  const cuda = loadCudaAddon(cudaAddonPath);
  expect(() => cuda.devices()).toThrow(/^no NVIDIA driver was found$/);
  expect(() => new cuda.Device({ ordinal: 0, exact: false })).toThrow(/^no NVIDIA driver was found$/);
});
