// Plain JavaScript, since the launcher needs it before anything is built.
import { homedir } from "node:os";
import { join, resolve } from "node:path";

/** @returns {string} */
export function cacheDirectory() {
  const { HEADSHARD_CACHE_DIR, XDG_CACHE_HOME } = process.env;
  return resolve(HEADSHARD_CACHE_DIR || join(XDG_CACHE_HOME || join(homedir(), ".cache"), "headshard"));
}
