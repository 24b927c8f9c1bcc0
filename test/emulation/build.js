// Builds the emulation before its tests, and says how to load it.
import { join } from "node:path";
import { runCmake } from "../../setup/addon.js";
import { build, layout } from "../../setup/launch.js";
import { say } from "../../setup/report.js";
import { NATIVE_SOURCES } from "../../setup/targets.js";

const folder = join(layout.build, "emulation");

export const scenariosPath = join(folder, "scenarios");

export const emulationEnvironment = {
  HEADSHARD_TEST_DEVICE: "cuda",
  // It takes an emulated rank seconds, and is the same for every model. models.test.ts turns it on for one.
  HEADSHARD_GPU_SELF_TEST: "off",
  HEADSHARD_CUDA_ADDON: join(folder, "headshard-cuda.node"),
  LD_PRELOAD: join(folder, "libasan.so"),
  // Node itself leaks at exit, and allocates so often that recording where would be slow.
  ASAN_OPTIONS: [
    "detect_leaks=0",
    "malloc_context_size=0",
    "quarantine_size_mb=16",
    "detect_stack_use_after_return=0",
    "intercept_tls_get_addr=0",
    "alloc_dealloc_mismatch=0",
  ].join(":"),
};

/** @type {import("../../setup/target.js").Target} */
const emulationTarget = {
  name: "emulation",
  output: "emulation/headshard-cuda.node",
  folders: ["kernels", "test/emulation"],
  pattern: NATIVE_SOURCES,
  files: ["setup/addon.js"],
  settings: () => [process.arch, Boolean(process.env.HEADSHARD_WARNINGS_AS_ERRORS)],
  build({ root }) {
    say("compiling the CUDA kernels for the emulation");
    return runCmake(root, folder, { source: "test/emulation" });
  },
};

export const setup = () => build([emulationTarget]);
