import { execFileSync } from "node:child_process";
import {
  existsSync,
  mkdirSync,
  readdirSync,
  readFileSync,
  rmSync,
  statSync,
  truncateSync,
  utimesSync,
  writeFileSync,
} from "node:fs";
import { join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { packageRoot } from "../../common/installation.ts";
import { runCmake } from "../../setup/addon.js";
import { checkDriverRunsPackages } from "../../setup/cuda-toolkit.js";
import { ensureBuilt, type Target } from "../../setup/target.js";
import { checkToolchain } from "../../setup/toolchain.js";
import { scratchFolder } from "../support/scratch-folder.ts";

afterEach(() => vi.unstubAllEnvs());

function copyingTarget(relocatable = false) {
  const root = scratchFolder();
  const layout = { root, build: join(root, "build") };
  const [source, output] = [join(root, "src", "a.txt"), join(layout.build, "out")];
  mkdirSync(join(root, "src"));
  const edit = (text: string) => {
    writeFileSync(source, text);
    utimesSync(source, 0, 0);
  };
  edit("one");
  const build = vi.fn(async () => writeFileSync(output, readFileSync(source)));
  const target: Target = {
    name: "copy",
    output: "out",
    folders: ["src"],
    pattern: /\.txt$/,
    files: ["absent"],
    settings: () => [],
    relocatable,
    build,
  };
  return { ensure: () => ensureBuilt(target, layout), build, edit, output, layout };
}

test("a target is built once, and again when a source changes or the output goes", async () => {
  const { ensure, build, edit, output } = copyingTarget();
  await Promise.all([ensure(), ensure()]);
  await ensure();
  expect(build).toHaveBeenCalledTimes(1);
  edit("two");
  await ensure();
  expect(readFileSync(output, "utf8")).toBe("two");
  rmSync(output);
  await ensure();
  expect(build).toHaveBeenCalledTimes(3);
});

test("a build that stopped halfway runs again, even if the sources go back", async () => {
  const { ensure, build, edit, output } = copyingTarget();
  await ensure();
  edit("two");
  build.mockImplementationOnce(async () => {
    writeFileSync(output, "tw");
    throw new Error("stopped");
  });
  await expect(ensure()).rejects.toThrow("stopped");
  edit("one");
  await ensure();
  expect(readFileSync(output, "utf8")).toBe("one");
});

test("a second copy takes a module from the cache, unless its sources or its compiler's flags differ", async () => {
  vi.stubEnv("HEADSHARD_CACHE_DIR", scratchFolder());
  const buildCopy = async (text: string) => {
    const { ensure, build, edit, output } = copyingTarget(true);
    edit(text);
    await ensure();
    expect(readFileSync(output, "utf8")).toBe(text);
    return build.mock.calls.length;
  };
  expect([await buildCopy("one"), await buildCopy("one"), await buildCopy("two")]).toEqual([1, 0, 1]);
  vi.stubEnv("CXXFLAGS", "-DOTHER");
  expect(await buildCopy("one")).toBe(1);
  vi.stubEnv("HEADSHARD_CACHE_DIR", "/dev/null/unwritable");
  expect(await buildCopy("one")).toBe(1);
});

test("a module whose source was edited during its build is not kept", async () => {
  vi.stubEnv("HEADSHARD_CACHE_DIR", scratchFolder());
  const [first, second] = [copyingTarget(true), copyingTarget(true)];
  first.build.mockImplementationOnce(async () => {
    first.edit("two");
    writeFileSync(first.output, "two");
  });
  await first.ensure();
  await second.ensure();
  expect(readFileSync(second.output, "utf8")).toBe("one");
});

test("a script's bytecode is kept, and replaced if it is damaged", () => {
  const folder = scratchFolder();
  const script = join(folder, "script.js");
  writeFileSync(script, '(function (require) { console.log(require("node:path").basename("a/b")); })');
  const start = 'import("./setup/code-cache.js").then((it) => it.runWithCodeCache(process.argv[1]))';
  const run = () => execFileSync(process.execPath, ["-e", start, script], { cwd: packageRoot, encoding: "utf8" });
  expect(run()).toBe("b\n");
  const [bytecode] = readdirSync(folder)
    .filter((name) => name.endsWith(".bytecode"))
    .map((name) => join(folder, name));
  const { ino, size } = statSync(bytecode);
  expect([run(), statSync(bytecode).ino]).toEqual(["b\n", ino]);
  truncateSync(bytecode, 40);
  expect([run(), statSync(bytecode).size]).toEqual(["b\n", size]);
});

test("the lock of a killed build is taken over", async () => {
  const { ensure, output, layout } = copyingTarget();
  const lock = join(layout.build, "copy.stamp.lock");
  mkdirSync(lock, { recursive: true });
  utimesSync(lock, 0, 0);
  await ensure();
  expect([existsSync(output), existsSync(lock)]).toEqual([true, false]);
});

test("CMake's objects are reused only after a build that ran to its end", async () => {
  const root = scratchFolder();
  const folder = join(root, "objects");
  mkdirSync(join(root, "kernels"));
  writeFileSync(join(root, "kernels", "CMakeLists.txt"), "cmake_minimum_required(VERSION 3.16)\nproject(empty NONE)\n");
  const cmake = () => runCmake(root, folder, { definitions: ["--no-warn-unused-cli", "--log-level=ERROR"] });
  await cmake();
  writeFileSync(join(folder, "object"), "");
  await cmake();
  expect(existsSync(join(folder, "object"))).toBe(true);
  rmSync(join(folder, "reusable"));
  await cmake();
  expect(existsSync(join(folder, "object"))).toBe(false);
});

test.each([
  [
    ["g++", "make", "apt-get"],
    /^building the kernels needs CMake: run `sudo apt-get install .*cmake`, then try again$/,
  ],
  [["cmake", "dnf"], /needs a C\+\+ compiler and make: run `sudo dnf/],
  [["cmake", "make"], /needs a C\+\+ compiler: install/],
])("with only %j, the remedy is one line", (programs, remedy) => {
  const folder = scratchFolder();
  for (const program of programs) writeFileSync(join(folder, program), "", { mode: 0o755 });
  vi.stubEnv("PATH", folder);
  for (const name of ["CXX", "CMAKE_GENERATOR"]) vi.stubEnv(name, "");
  expect(checkToolchain).toThrow(remedy);
});

test("NVIDIA's packages are not fetched for a driver that cannot run them", () => {
  const file = join(scratchFolder(), "version");
  const check = (version: string) => () => {
    writeFileSync(file, `NVRM version: NVIDIA UNIX x86_64 Kernel Module  ${version}  Tue Jan  7 2025\n`);
    checkDriverRunsPackages(file);
  };
  expect(check("550.144.03")).toThrow(/driver 550 needs CUDA 12/);
  expect(check("580.65.06")).not.toThrow();
});
