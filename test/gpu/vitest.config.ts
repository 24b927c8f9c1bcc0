// For `npm run test:gpu`, which counts the GPUs and points the kernel tests at them.
import { defineConfig } from "vitest/config";

const MINUTE_MS = 60_000;

export default defineConfig({
  test: {
    include: ["test/gpu/*.test.ts", "test/unit/kernels/*.test.ts"],
    // These put up to five ranks in one process. NCCL is checked by the self-test and the models on two ranks.
    exclude: ["test/unit/kernels/{collectives,gloo}.test.ts"],
    env: { HEADSHARD_TEST_DEVICE: "cuda" },
    // A server takes most of a GPU's memory.
    fileParallelism: false,
    testTimeout: 5 * MINUTE_MS,
    hookTimeout: 5 * MINUTE_MS,
  },
});
