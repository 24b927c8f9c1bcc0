import { isInstalled } from "./programs.js";
import { SetupError } from "./report.js";

const INSTALL_COMMANDS = {
  "apt-get": "sudo apt-get install build-essential cmake",
  dnf: "sudo dnf install gcc-c++ make cmake",
  apk: "apk add build-base cmake",
  pacman: "sudo pacman -S base-devel cmake",
  brew: "xcode-select --install; brew install cmake",
};

/** Throws, with the remedy, unless the addon can be built. */
export function checkToolchain() {
  const { CXX, CMAKE_GENERATOR } = process.env;
  const chosenCompiler = CXX?.trim().split(/\s+/)[0];
  if (chosenCompiler && !isInstalled(chosenCompiler)) {
    throw new SetupError(`CXX names ${chosenCompiler}, which was not found: correct it or unset it`);
  }
  const missing = [
    !chosenCompiler && !["c++", "g++", "clang++"].some(isInstalled) && "a C++ compiler",
    !CMAKE_GENERATOR && !["make", "gmake"].some(isInstalled) && "make",
    !isInstalled("cmake") && "CMake",
  ].filter(Boolean);
  if (missing.length === 0) return;
  const command = Object.entries(INSTALL_COMMANDS).find(([manager]) => isInstalled(manager))?.[1];
  const remedy = command ? `run \`${command}\`` : "install what is missing with your package manager";
  throw new SetupError(`building the kernels needs ${missing.join(" and ")}: ${remedy}, then try again`);
}
