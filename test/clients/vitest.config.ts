// For `npm run test:clients`. The first run installs PyTorch and the tools.
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/clients/*.test.ts"],
    env: { HEADSHARD_DEVICE: process.env.HEADSHARD_DEVICE ?? "cpu" },
    fileParallelism: false,
    disableConsoleIntercept: true,
    testTimeout: 30 * 60_000,
  },
});
