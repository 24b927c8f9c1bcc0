import { readFileSync } from "node:fs";
import { availableParallelism } from "node:os";
import { join } from "node:path";

function readIfPresent(file: string): string {
  try {
    return readFileSync(file, "utf8");
  } catch {
    return "";
  }
}

/** No limit is spelled "max", -1 or a missing file. */
function coresOf(quota = "", period = ""): number {
  const cores = Number(quota) / Number(period);
  return cores > 0 ? cores : Number.POSITIVE_INFINITY;
}

function quotaV2(folder: string): number {
  const [quota, period] = readIfPresent(join(folder, "cpu.max")).split(" ");
  return coresOf(quota, period);
}

function quotaV1(folder: string): number {
  return coresOf(readIfPresent(join(folder, "cpu.cfs_quota_us")), readIfPresent(join(folder, "cpu.cfs_period_us")));
}

/** Every ancestor's quota binds too. In a container only the mount itself may be visible. */
function withAncestors(mount: string, group: string): string[] {
  const names = group.split("/").filter(Boolean);
  return Array.from({ length: names.length + 1 }, (_, depth) => join(mount, ...names.slice(0, depth)));
}

/** The cores' worth of time that this process's cgroups allow, or Infinity. */
export function cgroupCpuQuota(fileSystemRoot: string): number {
  const mount = join(fileSystemRoot, "sys/fs/cgroup");
  const memberships = readIfPresent(join(fileSystemRoot, "proc/self/cgroup")).matchAll(/^\d+:([^:\n]*):(.*)$/gm);
  const quotas = [...memberships].flatMap(([, controllers, group]) => {
    if (controllers === "") return withAncestors(mount, group).map(quotaV2);
    return controllers.split(",").includes("cpu") ? withAncestors(join(mount, "cpu"), group).map(quotaV1) : [];
  });
  return Math.min(...quotas);
}

/** A fractional quota is rounded down: one throttled thread would hold up all the others. */
export function availableCores(): number {
  return Math.max(1, Math.min(availableParallelism(), Math.floor(cgroupCpuQuota("/"))));
}
