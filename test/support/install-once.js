import { existsSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { cacheDirectory } from "../../common/cache-directory.js";
import { withFileLock } from "../../common/file-lock.js";

/**
 * Fills a tool's folder in the cache, unless that is done, and returns it.
 * @param {string} name
 * @param {(folder: string) => Promise<unknown>} install
 */
export async function installOnce(name, install) {
  const folder = join(cacheDirectory(), "tools", name);
  const doneMark = join(folder, "installed");
  await withFileLock(folder, async () => {
    if (existsSync(doneMark)) return;
    rmSync(folder, { recursive: true, force: true });
    mkdirSync(folder, { recursive: true });
    await install(folder);
    writeFileSync(doneMark, "");
  });
  return folder;
}
