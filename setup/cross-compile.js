// Checks that the portable kernels build for ARM64. Nothing here can run them, and it needs no npm package.
import { join } from "node:path";
import { runCmake } from "./addon.js";
import { layout } from "./launch.js";
import { reportingFailure } from "./report.js";

const definitions = [
  "-DCMAKE_SYSTEM_NAME=Linux",
  "-DCMAKE_SYSTEM_PROCESSOR=aarch64",
  "-DCMAKE_CXX_COMPILER=aarch64-linux-gnu-g++",
];

await reportingFailure(() => runCmake(layout.root, join(layout.build, "arm64"), { definitions, bindings: false }));
