import { createHash } from "node:crypto";
import { existsSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { withFileLock } from "../common/file-lock.js";
import { SetupError, say } from "./report.js";

/** @import { Layout } from "./layout.js" */

/**
 * Something built from the package's files.
 * @typedef {object} Target
 * @property {string} name
 * @property {string} output Relative to the build directory.
 * @property {string[]} [needs] What else must exist there.
 * @property {string[]} folders Sources, relative to the package.
 * @property {RegExp} pattern The files of `folders` that count.
 * @property {string[]} files Further sources, which may be absent.
 * @property {(layout: Layout) => unknown[]} settings Whatever else changes the output.
 * @property {boolean} [relocatable] The output is one file that works in any copy of the package, so the cache keeps it.
 * @property {(layout: Layout) => Promise<void>} build
 */

/**
 * Hashes contents, since npm gives every packed file the same modification time.
 * @param {Target} target
 * @param {Layout} layout
 */
function fingerprint(target, layout) {
  const exists = (/** @type {string} */ path) => existsSync(join(layout.root, path));
  const inFolders = target.folders.filter(exists).flatMap((folder) =>
    readdirSync(join(layout.root, folder), { recursive: true, encoding: "utf8" })
      .map((name) => join(folder, name))
      .filter((path) => target.pattern.test(path)),
  );
  const hash = createHash("sha1").update(JSON.stringify(target.settings(layout)));
  for (const path of [...inFolders, ...target.files].filter(exists).sort()) {
    hash.update(`\0${path}\0`).update(readFileSync(join(layout.root, path)));
  }
  return hash.digest("hex");
}

/** @type {(target: Target, layout: Layout) => string} */
const stampOf = (target, layout) => join(layout.build, `${target.name}.stamp`);

/**
 * @param {Target} target
 * @param {Layout} layout
 */
export function isFresh(target, layout) {
  try {
    const stamp = readFileSync(stampOf(target, layout), "utf8");
    const outputs = [target.output, ...(target.needs ?? [])];
    return outputs.every((path) => existsSync(join(layout.build, path))) && stamp === fingerprint(target, layout);
  } catch {
    return false;
  }
}

/**
 * @param {Target} target
 * @param {Layout} layout
 * @param {string} sources Their fingerprint.
 */
async function restoreOrBuild(target, layout, sources) {
  const { keepModule, restoreModule } = await import("./module-cache.js");
  const module = join(layout.build, target.output);
  if (restoreModule(module, sources)) return;
  await target.build(layout);
  // A source may have been edited meanwhile.
  if (fingerprint(target, layout) === sources) keepModule(module, sources);
}

/**
 * Builds the target if it is missing or stale. The stamp is written last, so an interrupted build runs again.
 * @param {Target} target
 * @param {Layout} layout
 */
export async function ensureBuilt(target, layout) {
  if (isFresh(target, layout)) return;
  try {
    mkdirSync(layout.build, { recursive: true });
  } catch {
    throw new SetupError(`cannot write to ${layout.build}: set HEADSHARD_CACHE_DIR to a writable folder`);
  }
  const stamp = stampOf(target, layout);
  const build = async () => {
    if (isFresh(target, layout)) return;
    const sources = fingerprint(target, layout);
    rmSync(stamp, { force: true });
    await (target.relocatable ? restoreOrBuild(target, layout, sources) : target.build(layout));
    writeFileSync(stamp, sources);
  };
  await withFileLock(stamp, build, () => say(`waiting for another process to build the ${target.name}`));
}
