import { availableParallelism } from "node:os";
import { defineConfig } from "vitest/config";
import { emulationEnvironment } from "./test/emulation/build.js";

const MINUTE_MS = 60_000;
const SERVING_WORKERS = 2;
const setupFiles = ["test/support/extra-certificates.ts"];

/** Projects with as many workers can share one queue, which leaves no core idle between them. */
const inTurn = (turn: number) => ({ groupOrder: availableParallelism() === SERVING_WORKERS ? 0 : turn });

export default defineConfig({
  test: {
    projects: [
      {
        test: {
          name: "unit",
          include: ["test/unit/**/*.test.ts"],
          maxWorkers: "100%",
          testTimeout: MINUTE_MS,
          hookTimeout: MINUTE_MS,
        },
      },
      {
        test: {
          name: "serving",
          include: ["test/{reference,cluster}/**/*.test.ts"],
          // Commands that name no device would otherwise take the GPUs of a machine that has some.
          env: { HEADSHARD_DEVICE: "cpu" },
          // Each file starts servers that want every core, but much of a start is one thread's work.
          maxWorkers: SERVING_WORKERS,
          setupFiles,
          sequence: inTurn(1),
          testTimeout: 5 * MINUTE_MS,
          hookTimeout: 5 * MINUTE_MS,
        },
      },
      {
        test: {
          name: "emulation",
          // The kernel tests run once more, on the CUDA kernels, which exist only for Linux.
          include: process.platform === "linux" ? ["test/{emulation,unit/kernels}/*.test.ts"] : [],
          exclude: ["**/gloo.test.ts"],
          globalSetup: "test/emulation/build.js",
          env: emulationEnvironment,
          maxWorkers: "100%",
          setupFiles,
          sequence: inTurn(2),
          testTimeout: 5 * MINUTE_MS,
        },
      },
    ],
  },
});
