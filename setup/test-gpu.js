// `npm run test:gpu`
import { createRequire } from "node:module";
import { join } from "node:path";
import { installDependencies } from "./dependencies.js";
import { layout } from "./launch.js";
import { mustRun, run } from "./programs.js";
import { reportingFailure, SetupError } from "./report.js";
import { cudaTarget } from "./targets.js";

const { root, build } = layout;
const HEADSHARD = join(root, "bin", "headshard.js");
const VITEST = join(root, "node_modules", "vitest", "vitest.mjs");

/** @param {number} ranks */
async function selftest(ranks) {
  const args = [HEADSHARD, "selftest", "--device=cuda", `--tensor-parallel-size=${ranks}`];
  if ((await run(process.execPath, args)) !== "passed") {
    throw new SetupError("test:gpu needs an NVIDIA GPU that passes the self-test: see above");
  }
}

await installDependencies(root);
await reportingFailure(async () => {
  // This builds the CUDA back end too, once it has found a driver.
  await selftest(1);
  const module = process.env.HEADSHARD_CUDA_ADDON || join(build, cudaTarget.output);
  const gpus = createRequire(import.meta.url)(module).devices().length;
  if (gpus > 1) await selftest(2);
  await mustRun(process.execPath, [HEADSHARD, "pull", "demo"]);
  const env = { ...process.env, HEADSHARD_TEST_DEVICE: "cuda", HEADSHARD_TEST_GPUS: String(gpus) };
  const vitest = [VITEST, "run", "--config=test/gpu/vitest.config.ts", ...process.argv.slice(2)];
  if ((await run(process.execPath, vitest, { cwd: root, env, stdio: "inherit" })) !== "passed") {
    throw new SetupError("the GPU tests failed: see above");
  }
});
