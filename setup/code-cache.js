// The start of a rank's process. Most of that start would go to compiling JavaScript, so V8's bytecode is kept.
import { readFileSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { pathToFileURL } from "node:url";
import { setFlagsFromString } from "node:v8";
import { Script } from "node:vm";

const HEAP_FLAG = "--max-semi-space-size";

/** @param {string} path */
function readIfPresent(path) {
  try {
    return readFileSync(path);
  } catch {
    return undefined;
  }
}

/**
 * @param {Script} script
 * @param {string} path
 */
function saveBytecode(script, path) {
  const partial = `${path}.${process.pid}.partial`;
  try {
    writeFileSync(partial, script.createCachedData(), { flush: true });
    renameSync(partial, path);
  } catch {
    // A read-only or full folder only costs the next start some time.
    try {
      rmSync(partial, { force: true });
    } catch {}
  }
}

/**
 * V8 refuses bytecode made under other flags, that of Node's own modules too. The heap has taken its size by now, so
 * this flag can go back to its default.
 */
function forgetHeapFlag() {
  if (process.execArgv.some((flag) => flag.startsWith(`${HEAP_FLAG}=`))) setFlagsFromString(`${HEAP_FLAG}=0`);
}

/**
 * @param {string} path A script whose value is a function of `require` and its own URL. V8 tells scripts apart only by
 * their length, so the name must change with the contents.
 */
export function runWithCodeCache(path) {
  forgetHeapFlag();
  const cachePath = `${path}.${process.version}-${process.arch}.bytecode`;
  const cachedData = readIfPresent(cachePath);
  const script = new Script(readFileSync(path, "utf8"), { filename: path, cachedData });
  // V8 compiles a function when it first runs, so the end of a good run has the most to keep.
  if (!cachedData || script.cachedDataRejected) process.on("exit", (code) => code || saveBytecode(script, cachePath));
  script.runInThisContext()(createRequire(path), pathToFileURL(path).href);
}
