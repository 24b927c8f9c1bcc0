// For `npm run test:load`. Each test sets its own time limit, and prints its figures as it goes.
import { defineConfig } from "vitest/config";

export default defineConfig({
  test: {
    include: ["test/load/*.test.ts"],
    env: { HEADSHARD_DEVICE: process.env.HEADSHARD_DEVICE ?? "cpu" },
    fileParallelism: false,
    disableConsoleIntercept: true,
    hookTimeout: 60_000,
  },
});
