import { spawn } from "node:child_process";
import { accessSync, constants } from "node:fs";
import { delimiter, resolve } from "node:path";
import { SetupError } from "./report.js";

/** @param {string} program A name to find on the PATH, or a path. */
export function isInstalled(program) {
  const folders = program.includes("/") ? ["."] : (process.env.PATH ?? "").split(delimiter);
  return folders.some((folder) => {
    try {
      accessSync(resolve(folder, program), constants.X_OK);
      return true;
    } catch {
      return false;
    }
  });
}

/**
 * Runs a program to its end. By default all it prints goes to stderr, since stdout belongs to the command.
 * @param {string} program
 * @param {string[]} args
 * @param {import("node:child_process").SpawnOptions} [options]
 * @returns {Promise<"passed" | "failed" | "killed">}
 */
export function run(program, args, options = {}) {
  return new Promise((settle, reject) => {
    const child = spawn(program, args, { stdio: ["ignore", 2, 2], ...options });
    const stopChild = () => child.kill();
    process.on("exit", stopChild);
    child.on("error", (error) => reject(new SetupError(`could not run ${program}: ${error.message}`)));
    child.on("close", (code) => {
      process.off("exit", stopChild);
      settle(code === null ? "killed" : code === 0 ? "passed" : "failed");
    });
  });
}

/** @type {(...parameters: Parameters<typeof run>) => Promise<void>} */
export const mustRun = async (program, args, options) => {
  if ((await run(program, args, options)) !== "passed") {
    throw new SetupError(`\`${[program, ...args.slice(0, 2)].join(" ")}\` failed: see its output above`);
  }
};
