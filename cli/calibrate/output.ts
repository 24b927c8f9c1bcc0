import { existsSync, rmSync, statSync } from "node:fs";
import { mkdir, rename, rm, writeFile } from "node:fs/promises";
import { homedir } from "node:os";
import { dirname, resolve } from "node:path";
import { messageOf, UserError } from "../../common/errors.ts";
import { ARTIFACT_FORMAT } from "../../common/policies/artifacts/format.ts";
import { readTextFile } from "../../common/text-file.ts";

const LARGEST_ARTIFACT_BYTES = 2 ** 28;

/** A shell leaves the tilde in `--out=~/file`. */
export const userPath = (path: string) => resolve(path.replace(/^~(?=\/)/, homedir));

const partialPath = (path: string) => `${path}.${process.pid}.partial`;
const unwritable = (path: string, error: unknown) => new UserError(`cannot write ${path}: ${messageOf(error)}`);

/** A slip in `--out` must not replace the user's text or model. */
export async function refuseOtherFile(path: string): Promise<void> {
  if (!existsSync(path)) return;
  const status = statSync(path);
  if (status.isDirectory()) throw new UserError(`${path} is a folder; --out names the file to write`);
  if (status.isFile() && status.size <= LARGEST_ARTIFACT_BYTES) {
    const text = await readTextFile(path).catch(() => undefined);
    if (text === "" || text?.includes(`"${ARTIFACT_FORMAT}"`)) return;
  }
  throw new UserError(`${path} exists and is not an artifact; give --out another name`);
}

/** Finds out before the work, rather than after it. */
export async function checkWritable(path: string): Promise<void> {
  try {
    await mkdir(dirname(path), { recursive: true });
    await writeFile(partialPath(path), "");
    await rm(partialPath(path));
  } catch (error) {
    throw unwritable(path, error);
  }
}

/** The file appears, or replaces an earlier one, only once it is whole and has passed `check`. */
export async function writeChecked(path: string, text: string, check: (path: string) => Promise<unknown>) {
  const partial = partialPath(path);
  const discard = () => rmSync(partial, { force: true });
  process.on("exit", discard);
  try {
    await writeFile(partial, text, { flush: true });
    await check(partial);
    await rename(partial, path);
  } catch (error) {
    throw unwritable(path, error);
  } finally {
    discard();
    process.off("exit", discard);
  }
}
