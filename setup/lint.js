// `npm run lint`. Every check runs, so that one failure does not hide another.
import { existsSync, readdirSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { cacheDirectory } from "../common/cache-directory.js";
import { withFileLock } from "../common/file-lock.js";
import { installDependencies } from "./dependencies.js";
import { layout } from "./launch.js";
import { mustRun, run } from "./programs.js";
import { reportingFailure, SetupError, say } from "./report.js";

const PYTHON_TOOLS = ["clang-format==23.1.5", "ruff==0.17.8", "mypy==2.5.0"];
const PYTHON_FOLDERS = ["training", "examples", "test/clients"];
const { root } = layout;

/** @returns {Promise<string>} The folder of their commands. */
function installPythonTools() {
  const venv = join(cacheDirectory(), "linters", PYTHON_TOOLS.join("_").replaceAll("==", "-"));
  const doneMark = join(venv, "installed");
  return withFileLock(venv, async () => {
    if (!existsSync(doneMark)) {
      say("installing the C++ and Python linters");
      await mustRun("python3", ["-m", "venv", "--clear", venv]);
      await mustRun(join(venv, "bin", "python"), ["-m", "pip", "install", "--quiet", ...PYTHON_TOOLS]);
      writeFileSync(doneMark, "");
    }
    return join(venv, "bin");
  });
}

function nativeSources() {
  return ["kernels", "test/emulation"].flatMap((folder) =>
    readdirSync(join(root, folder), { recursive: true, encoding: "utf8" })
      .filter((name) => /\.(c|cc|cpp|h|hpp|inc|inl|cu|cuh)$/.test(name))
      .map((name) => join(folder, name)),
  );
}

await installDependencies(root);
await reportingFailure(async () => {
  const PATH = [join(root, "node_modules", ".bin"), await installPythonTools(), process.env.PATH].join(":");
  const checks = [
    ["biome", "check", "--error-on-warnings"],
    ["buf", "lint"],
    ["buf", "generate"],
    ["tsc"],
    ["clang-format", "--dry-run", "-Werror", ...nativeSources()],
    ["ruff", "check", ...PYTHON_FOLDERS],
    ["ruff", "format", "--check", ...PYTHON_FOLDERS],
    ["mypy", "--config-file=training/pyproject.toml", ...PYTHON_FOLDERS],
  ];
  const failed = [];
  for (const [program, ...args] of checks) {
    const name = [program, ...args.slice(0, 1)].join(" ");
    say(name);
    if ((await run(program, args, { cwd: root, env: { ...process.env, PATH } })) !== "passed") failed.push(name);
  }
  if (failed.length > 0) throw new SetupError(`failed: ${failed.join(", ")}`);
});
