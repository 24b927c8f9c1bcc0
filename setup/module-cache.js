// Keeps compiled modules in the cache, so that another copy of the same sources need not compile them.
import { spawnSync } from "node:child_process";
import { createHash, randomUUID } from "node:crypto";
import { copyFileSync, mkdirSync, readdirSync, renameSync, rmSync, statSync } from "node:fs";
import { basename, dirname, join } from "node:path";
import { cacheDirectory } from "../common/cache-directory.js";

const LIFETIME_MS = 30 * 24 * 60 * 60 * 1000;

/** Hosts that share a home folder may differ in compiler and C library. */
function toolchainIdentity() {
  const { CXX, CXXFLAGS, LDFLAGS } = process.env;
  const [compiler] = (CXX?.trim() || "c++").split(/\s+/);
  const printed = (/** @type {string[]} */ [program, ...args]) => spawnSync(program, args, { encoding: "utf8" }).stdout;
  const versions = [printed([compiler, "--version"]), printed(["getconf", "GNU_LIBC_VERSION"])];
  return [CXX, CXXFLAGS, LDFLAGS, ...versions].map((part) => part || "");
}

/**
 * @param {string} module
 * @param {string} sources Their fingerprint.
 */
function cachedPath(module, sources) {
  const key = createHash("sha1").update(JSON.stringify([sources, toolchainIdentity()]));
  return join(cacheDirectory(), "modules", `${key.digest("hex")}-${basename(module)}`);
}

/**
 * @param {string} source
 * @param {string} destination
 */
function copyAtomically(source, destination) {
  const partial = `${destination}.${randomUUID()}.partial`;
  mkdirSync(dirname(destination), { recursive: true });
  try {
    copyFileSync(source, partial);
    renameSync(partial, destination);
  } finally {
    rmSync(partial, { force: true });
  }
}

/**
 * @param {string} module Where it belongs.
 * @param {string} sources
 * @returns {boolean} Whether the cache had it.
 */
export function restoreModule(module, sources) {
  try {
    copyAtomically(cachedPath(module, sources), module);
    return true;
  } catch {
    return false;
  }
}

/**
 * @param {string} module
 * @param {string} sources
 */
export function keepModule(module, sources) {
  try {
    const kept = cachedPath(module, sources);
    copyAtomically(module, kept);
    for (const name of readdirSync(dirname(kept))) {
      const path = join(dirname(kept), name);
      if (Date.now() - statSync(path).mtimeMs > LIFETIME_MS) rmSync(path);
    }
  } catch {
    // A cache that cannot be written only costs the next copy a build.
  }
}
