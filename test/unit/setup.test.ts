import { existsSync, mkdirSync, readFileSync, rmSync, utimesSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { afterEach, expect, test, vi } from "vitest";
import { runCmake } from "../../setup/addon.js";
import { checkDriverRunsPackages } from "../../setup/cuda-toolkit.js";
import { ensureBuilt, type Target } from "../../setup/target.js";
import { checkToolchain } from "../../setup/toolchain.js";
import { scratchFolder } from "../support/scratch-folder.ts";

afterEach(() => vi.unstubAllEnvs());

function copyingTarget() {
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
