import { randomUUID } from "node:crypto";
import { constants, openSync, unlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";

/** Node does not export this Linux flag. */
const O_TMPFILE = 0o20000000 | constants.O_DIRECTORY;
const OWNER_ONLY = 0o600;

/** An empty read-write file that is gone when its last user is, however that process ends. */
export function openNamelessFile(): number {
  if (process.platform === "linux") {
    try {
      return openSync("/dev/shm", O_TMPFILE | constants.O_RDWR, OWNER_ONLY);
    } catch {
      // Some sandboxes have no /dev/shm, or none that takes the flag.
    }
  }
  const path = join(tmpdir(), `headshard-${randomUUID()}`);
  const descriptor = openSync(path, "wx+", OWNER_ONLY);
  unlinkSync(path);
  return descriptor;
}
