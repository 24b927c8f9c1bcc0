import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { dirname, join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { cgroupCpuQuota } from "../../common/cores.ts";

const v1 = (quota: number) => ({ "cpu/cpu.cfs_quota_us": quota, "cpu/cpu.cfs_period_us": 100_000 });

test.each<[string, string, Record<string, string | number>, number]>([
  ["v2 in a container", "0::/", { "cpu.max": "250000 100000" }, 2.5],
  ["v2 without a limit", "0::/", { "cpu.max": "max 100000" }, Number.POSITIVE_INFINITY],
  ["v2 under a stricter parent", "0::/a/b", { "a/cpu.max": "100000 50000", "a/b/cpu.max": "800000 100000" }, 2],
  ["v1 in a container", "4:cpuset:/\n3:cpu,cpuacct:/docker/abc\n0::/", v1(300_000), 3],
  ["v1 without a limit", "1:cpu:/", v1(-1), Number.POSITIVE_INFINITY],
  ["no cgroups", "", {}, Number.POSITIVE_INFINITY],
])("the CPU quota: %s", (_name, memberships, files, cores) => {
  const root = mkdtempSync(join(tmpdir(), "headshard-cores-"));
  onTestFinished(() => rmSync(root, { recursive: true }));
  const write = (file: string, text: string | number) => {
    mkdirSync(dirname(file), { recursive: true });
    writeFileSync(file, `${text}\n`);
  };
  write(join(root, "proc/self/cgroup"), memberships);
  for (const [file, text] of Object.entries(files)) write(join(root, "sys/fs/cgroup", file), text);
  expect(cgroupCpuQuota(root)).toBe(cores);
});
