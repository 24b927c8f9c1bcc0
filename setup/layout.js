import { createHash } from "node:crypto";
import { accessSync, constants, existsSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { fileURLToPath } from "node:url";
import { cacheDirectory } from "../common/cache-directory.js";

/**
 * @typedef {object} Layout
 * @property {string} root The package.
 * @property {string} build Where everything built from it goes.
 */

/** @param {string} directory */
function isWritable(directory) {
  try {
    accessSync(directory, constants.W_OK);
    return true;
  } catch {
    return false;
  }
}

/** @param {string} root */
function cachedBuildDirectory(root) {
  const { version } = JSON.parse(readFileSync(join(root, "package.json"), "utf8"));
  return join(cacheDirectory(), "builds", `${version}-${createHash("sha1").update(root).digest("hex").slice(0, 12)}`);
}

/**
 * @param {(layout: Layout) => boolean} isBuilt A read-only package that is already built, as in an image, is used as it is.
 * @returns {Layout}
 */
export function findLayout(isBuilt) {
  const root = fileURLToPath(new URL("..", import.meta.url));
  const inPlace = { root, build: join(root, "build") };
  if (isWritable(existsSync(inPlace.build) ? inPlace.build : root) || isBuilt(inPlace)) return inPlace;
  return { root, build: cachedBuildDirectory(root) };
}
