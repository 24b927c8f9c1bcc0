import { randomBytes } from "node:crypto";
import { existsSync, lstatSync, mkdirSync, rmSync } from "node:fs";
import { mkdir, open, readdir, rename } from "node:fs/promises";
import { dirname, join } from "node:path";
import { UserError } from "../../common/errors.ts";

const WRITE_FAILURES: Record<string, string> = {
  EACCES: "permission denied",
  EPERM: "permission denied",
  EROFS: "the file system is read-only",
  ENOSPC: "the disk is full",
  EDQUOT: "the disk quota is used up",
  EFBIG: "the file is too large for this file system",
  ENOTDIR: "part of that path is a file",
  ENAMETOOLONG: "the name is too long",
};

function explained(out: string, error: unknown): unknown {
  const reason = WRITE_FAILURES[(error as NodeJS.ErrnoException).code ?? ""];
  return reason ? new UserError(`Cannot write ${out}: ${reason}`) : error;
}

export function refuseExisting(out: string): void {
  try {
    lstatSync(out);
  } catch (error) {
    if ((error as NodeJS.ErrnoException).code === "ENOENT") return;
    throw explained(out, error);
  }
  throw new UserError(`${out} already exists. Remove it, or give --out a new name`);
}

async function flush(folder: string): Promise<void> {
  for (const name of await readdir(folder)) {
    const file = await open(join(folder, name), "r+");
    await file.sync().finally(() => file.close());
  }
}

/** Has `fill` work in a hidden folder, which becomes `out` once it is whole. An error or an exit removes it. */
export async function writeFolder<T>(out: string, fill: (folder: string) => Promise<T>): Promise<T> {
  refuseExisting(out);
  let parent = dirname(out);
  while (!existsSync(parent)) parent = dirname(parent);
  const staging = join(parent, `.headshard-convert-${randomBytes(4).toString("hex")}`);
  const discard = () => existsSync(staging) && rmSync(staging, { recursive: true, force: true, maxRetries: 3 });
  process.on("exit", discard);
  try {
    mkdirSync(staging);
    const result = await fill(staging);
    await flush(staging);
    refuseExisting(out);
    await mkdir(dirname(out), { recursive: true });
    await rename(staging, out);
    return result;
  } catch (error) {
    throw explained(out, error);
  } finally {
    process.off("exit", discard);
    discard();
  }
}
