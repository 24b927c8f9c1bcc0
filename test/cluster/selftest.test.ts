import { expect, test } from "vitest";
import type { Check } from "../../worker/selftest/check.ts";
import { HEADSHARD, runCommand } from "../support/command-line.ts";
import { addon } from "../support/kernels/devices.ts";
import { withoutGloo } from "../support/requirements.ts";

test("the self-test passes on the CPU, with a timed case for every operation of the addon", async () => {
  const { code, stdout, stderr } = await runCommand([...HEADSHARD, "selftest", "--device=cpu", "-tp", "2", "--json"]);
  expect(code, stderr).toBe(0);
  const { passed, ranks } = JSON.parse(stdout);
  const checks: Check[] = ranks[0].checks;
  expect(passed).toBe(true);
  for (const mode of ["default", "exact"]) {
    const timed = checks.filter((check) => check.bytes_per_second && [mode, "any"].includes(check.mode));
    expect(new Set(timed.map(({ operation }) => operation))).toEqual(new Set(addon.operations));
  }
  const gathers = ranks[1].checks.filter(({ operation }: Check) => operation === "allGather");
  expect(gathers.map(({ variant }: Check) => variant)).toEqual(["shared memory", ...(withoutGloo() ? [] : ["Gloo"])]);
});
