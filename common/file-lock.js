// Plain JavaScript, since the launcher needs it before anything is built.
import { mkdir } from "node:fs/promises";
import { dirname } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";

const POLL_MS = 200;
/** A holder refreshes its lock several times in this period, so an older lock was left by a killed process. */
const ABANDONED_AFTER_MS = 10_000;

/**
 * Runs `work` while no other process does so for the same path.
 * @template T
 * @param {string} path
 * @param {() => Promise<T>} work
 * @param {() => void} [onWait] Called once if another process holds the lock.
 * @returns {Promise<T>}
 */
export async function withFileLock(path, work, onWait) {
  const { default: lockfile } = await import("proper-lockfile");
  await mkdir(dirname(path), { recursive: true });
  // A lock is also lost by suspending the machine, which is no reason to give up the work.
  const options = { realpath: false, stale: ABANDONED_AFTER_MS, update: 1000, onCompromised: () => {} };
  for (let attempt = 0; ; attempt++) {
    const release = await lockfile.lock(path, options).catch((error) => {
      if (error.code !== "ELOCKED") throw error;
    });
    if (release) {
      try {
        return await work();
      } finally {
        await release().catch(() => {});
      }
    }
    if (attempt === 0) onWait?.();
    await sleep(POLL_MS);
  }
}
