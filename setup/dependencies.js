import { existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { mustRun } from "./programs.js";
import { reportingFailure, say } from "./report.js";

/** @param {string} path */
const readJson = (path) => JSON.parse(readFileSync(path, "utf8"));

/** @param {string} root */
function matchesLockFile(root) {
  // npm writes its record last, so an interrupted install has none.
  const record = join(root, "node_modules", ".package-lock.json");
  if (!existsSync(record)) return false;
  const installed = readJson(record).packages;
  /** @type {[string, { version: string, optional?: boolean }][]} */
  const locked = Object.entries(readJson(join(root, "package-lock.json")).packages);
  return locked.every(([path, { version, optional }]) => !path || optional || installed[path]?.version === version);
}

/**
 * Brings a checkout's node_modules in line with its lock file.
 * @param {string} root
 */
export function installDependencies(root) {
  return reportingFailure(async () => {
    if (!existsSync(join(root, "package-lock.json")) || matchesLockFile(root)) return;
    say("installing npm packages");
    const flags = ["--no-save", "--include=dev", "--ignore-scripts", "--no-audit", "--no-fund", "--loglevel=error"];
    await mustRun("npm", ["install", ...flags], { cwd: root });
  });
}
