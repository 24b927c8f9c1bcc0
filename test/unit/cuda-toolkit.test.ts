import { mkdirSync, writeFileSync } from "node:fs";
import { dirname, join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { fetchToolkit, installedToolkit } from "../../setup/cuda-toolkit.js";
import { scratchFolder } from "../support/scratch-folder.ts";

afterEach(() => vi.unstubAllEnvs());

const TOOLKIT = ["cuda/bin/nvcc", "cuda/lib64/libcublas.so.12", "nccl/include/nccl.h", "nccl/lib/libnccl.so.2"];

function machineWith(files: string[], finds: "CUDA_HOME" | "PATH"): string {
  const root = scratchFolder();
  for (const file of files) {
    mkdirSync(dirname(join(root, file)), { recursive: true });
    writeFileSync(join(root, file), "");
  }
  vi.stubEnv("CUDA_HOME", finds === "CUDA_HOME" ? join(root, "cuda") : "");
  vi.stubEnv("PATH", finds === "PATH" ? join(root, "cuda", "bin") : root);
  vi.stubEnv("NCCL_HOME", join(root, "nccl"));
  vi.stubEnv("HEADSHARD_CACHE_DIR", join(root, "cache"));
  return root;
}

test.each(["CUDA_HOME", "PATH"] as const)("a toolkit is found through %s", (finds) => {
  machineWith(TOOLKIT, finds);
  const ending = (path: string) => expect.stringMatching(`/${path}$`);
  expect(installedToolkit()).toEqual({
    nvcc: ending(TOOLKIT[0]),
    cublas: ending(TOOLKIT[1]),
    ncclInclude: ending("nccl/include"),
    nccl: ending(TOOLKIT[3]),
  });
});

test.each([...TOOLKIT.map((_, at) => TOOLKIT.toSpliced(at, 1)), TOOLKIT.with(1, "cuda/lib64/libcublas.so.11")])(
  "one that is old or lacks a part is passed over (%#)",
  (...files) => {
    machineWith(files, "CUDA_HOME");
    expect(installedToolkit()).toBeUndefined();
  },
);

test("without Python, the remedy is one line", async () => {
  machineWith([], "PATH");
  await expect(fetchToolkit()).rejects.toThrow(/^could not fetch CUDA .* or use --device cpu$/);
});
