// A virtual environment in the cache, with the packages of training/calibrate/requirements.txt.
import { createHash } from "node:crypto";
import { existsSync } from "node:fs";
import { readFile, rm, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { UserError } from "../../common/errors.ts";
import { withFileLock } from "../../common/file-lock.js";
import { cacheDirectory, packageRoot } from "../../common/installation.ts";
import { failureOf } from "./child.ts";

const REQUIREMENTS = join(packageRoot, "training", "calibrate", "requirements.txt");
const VERSION_CHECK = "import sys; sys.version_info >= (3, 11) or sys.exit('python3 is ' + sys.version.split()[0])";

const say = (message: string) => process.stderr.write(`headshard: ${message}\n`);

async function install(folder: string, python: string): Promise<void> {
  const step = async (what: string, program: string, args: string[]) => {
    const failure = await failureOf(program, args).catch((error: Error) => error.message);
    if (failure === undefined) return;
    await rm(folder, { recursive: true, force: true });
    throw new UserError(`could not ${what} (${failure}). Put that right, or name an interpreter with --python PATH`);
  };
  await step("find Python 3.11 or later", "python3", ["-c", VERSION_CHECK]);
  say(`this method needs PyTorch; installing it once into ${folder}, which takes about 6 GB and a few minutes`);
  await step("make a virtual environment", "python3", ["-m", "venv", "--clear", folder]);
  // pip's own cache would keep another 3 GB.
  await step("install PyTorch", python, ["-m", "pip", "install", "--quiet", "--no-cache-dir", "-r", REQUIREMENTS]);
}

/** The environment's interpreter. It is made on first use, and again when the requirements change. */
export async function managedPython(): Promise<string> {
  const name = createHash("sha256")
    .update(await readFile(REQUIREMENTS))
    .digest("hex");
  const folder = join(cacheDirectory(), "python", name.slice(0, 12));
  const [python, doneMark] = [join(folder, "bin", "python"), join(folder, "installed")];
  await withFileLock(
    folder,
    async () => {
      // The interpreter is a link, which an upgrade of the system's Python can break.
      if (existsSync(doneMark) && existsSync(python)) return;
      await install(folder, python);
      await writeFile(doneMark, "");
    },
    () => say("waiting for another process that is installing PyTorch"),
  );
  return python;
}
