// What some tests need of the machine.
import { spawnSync } from "node:child_process";
import { existsSync } from "node:fs";
import type { TestContext } from "vitest";
import { glooAddonPath } from "../../common/installation.ts";

export function withoutGloo(): string | undefined {
  return existsSync(glooAddonPath) ? undefined : "the Gloo library is not installed (Debian: libgloo-dev)";
}

export function withoutNamespaces(): string | undefined {
  if (process.getuid?.() !== 0) return "only root can make network namespaces";
  if (spawnSync("ip", ["-V"]).error) return "the ip command is not installed (Debian: iproute2)";
  return spawnSync("unshare", ["--net", "true"]).status === 0 ? undefined : "network namespaces are not permitted here";
}

/** Skips the test, saying why, if there is a reason. Under HEADSHARD_SKIP_NOTHING it fails instead. */
export function skipFor({ task, skip }: TestContext, reason: string | undefined): void {
  if (!reason) return;
  if (process.env.HEADSHARD_SKIP_NOTHING) throw new Error(`this test must run, but ${reason}`);
  process.stderr.write(`Skipped "${task.name}": ${reason}.\n`);
  skip(reason);
}
