import { readdirSync, readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";
import { defineConfig, type TestUserConfig } from "vitest/config";
import { emulationEnvironment } from "./test/emulation/build.js";

const MINUTE_MS = 60_000;
const SERVING_WORKERS = 2;
const setupFiles = ["test/support/between-files.ts"];

/** Projects with as many workers can share one queue, which leaves no core idle between them. */
const inTurn = (turn: number) => ({ groupOrder: availableParallelism() === SERVING_WORKERS ? 0 : turn });

const testsIn = (folder: string) =>
  readdirSync(join(import.meta.dirname, folder), { recursive: true, encoding: "utf8" })
    .filter((name) => name.endsWith(".test.ts"))
    .map((name) => join(folder, name));

const mocksModules = (path: string) =>
  /\bvi\.(mock|doMock)\(/.test(readFileSync(join(import.meta.dirname, path), "utf8"));

/** Files share processes, which then load and optimise the code once. Only one that mocks a module needs its own. */
function projectsFor(name: string, folders: string[], options: TestUserConfig) {
  const files = folders.flatMap(testsIn);
  const mocking = files.filter(mocksModules);
  const include = folders.map((folder) => `${folder}/**/*.test.ts`);
  return [
    { test: { ...options, setupFiles, name, include, exclude: mocking, isolate: false } },
    { test: { ...options, setupFiles, name: `${name}-isolated`, include: mocking } },
  ];
}

export default defineConfig({
  test: {
    projects: [
      ...projectsFor("unit", ["test/unit"], { maxWorkers: "100%", testTimeout: MINUTE_MS, hookTimeout: MINUTE_MS }),
      ...projectsFor("serving", ["test/reference", "test/cluster"], {
        // Commands that name no device would otherwise take the GPUs of a machine that has some.
        env: { HEADSHARD_DEVICE: "cpu" },
        // Each file starts servers that want every core, but much of a start is one thread's work.
        maxWorkers: SERVING_WORKERS,
        sequence: inTurn(1),
        testTimeout: 5 * MINUTE_MS,
        hookTimeout: 5 * MINUTE_MS,
      }),
      {
        test: {
          name: "emulation",
          // The kernel tests run once more, on the CUDA kernels, which exist only for Linux.
          include: process.platform === "linux" ? ["test/{emulation,unit/kernels}/*.test.ts"] : [],
          exclude: ["**/gloo.test.ts"],
          globalSetup: "test/emulation/build.js",
          env: emulationEnvironment,
          isolate: false,
          maxWorkers: "100%",
          setupFiles,
          sequence: inTurn(2),
          testTimeout: 5 * MINUTE_MS,
        },
      },
    ],
  },
});
