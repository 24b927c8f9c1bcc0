import { existsSync } from "node:fs";
import { Command } from "commander";
import { availableCores } from "../common/cores.ts";
import { UserError } from "../common/errors.ts";
import { glooAddonPath } from "../common/installation.ts";
import { Exchange } from "../common/ranks/exchange.ts";
import { spawnRanks } from "../common/ranks/rank-process.ts";
import type { SelftestSettings } from "../common/ranks/settings.ts";
import type { RankReport, SelftestMessage } from "../worker/selftest/rank.ts";
import { chooseDevice } from "./device-choice.ts";
import { type DeviceFlag, deviceOption, threadsOption } from "./flags/ranks.ts";
import { integer } from "./flags/values.ts";
import type { BuildRanks } from "./serve.ts";
import { formatTable } from "./text-layout.ts";

interface SelftestFlags {
  device: DeviceFlag;
  tensorParallelSize: number;
  threads?: number;
  json?: boolean;
}

const EXIT_GRACE_MS = 2000;

/** One process for each rank, as in a server. This one is the hub of their exchanges. */
async function runRanks(count: number, selftest: SelftestSettings): Promise<RankReport[]> {
  const ranks = spawnRanks(count, { selftest });
  const exchange = new Exchange(count);
  const reports = ranks.map(
    (rank, index) =>
      new Promise<RankReport>((resolve, reject) => {
        const fail = (cause: string) => reject(new UserError(`the self-test stopped: rank ${index} ${cause}`));
        void rank.ended.then(fail);
        rank.onMessage(({ share, report, failure }: SelftestMessage) => {
          if (report) resolve(report);
          if (failure) fail(`failed: ${failure}`);
          const shares = share && exchange.add(index, Uint8Array.from(share));
          if (shares) for (const other of ranks) other.send(shares.map((bytes) => [...bytes]));
        });
      }),
  );
  return Promise.all(reports).finally(() => Promise.all(ranks.map((rank) => rank.stop(EXIT_GRACE_MS))));
}

function formatRank({ rank, device_name, kernel_form, checks }: RankReport): string {
  const rows = checks.map((check) => [
    check.operation,
    check.variant,
    check.mode,
    check.passed ? "ok" : "FAILED",
    check.error?.toExponential(1) ?? "-",
    check.tolerance.toExponential(0),
    check.bytes_per_second === undefined ? "-" : (check.bytes_per_second / 1e9).toFixed(2),
  ]);
  const header = ["Operation", "Variant", "Mode", "Result", "Error", "Allowed", "GB/s"];
  return `Rank ${rank}: ${device_name}, ${kernel_form}\n${formatTable(header, rows, 4)}\n`;
}

async function selftest(flags: SelftestFlags, buildRanks: BuildRanks): Promise<void> {
  const count = flags.tensorParallelSize;
  const { device, explanation } = await chooseDevice(flags.device, count, buildRanks);
  await buildRanks(device === "cpu" && count > 1 ? "gloo" : undefined);
  if (explanation) process.stderr.write(`${explanation}\n`);
  const threads = flags.threads ?? Math.max(1, Math.floor(availableCores() / count));
  const ranks = await runRanks(count, { device, threads, hasGloo: existsSync(glooAddonPath) });

  const checks = ranks.flatMap((rank) => rank.checks);
  const failed = checks.filter(({ passed }) => !passed);
  const report = flags.json
    ? JSON.stringify({ device, passed: failed.length === 0, ranks })
    : [...ranks.map(formatRank), `${checks.length - failed.length} of ${checks.length} checks passed`].join("\n");
  await new Promise((written) => process.stdout.write(`${report}\n`, written));
  if (failed.length === 0) return;
  const names = [...new Set(failed.map(({ operation }) => operation))].join(", ");
  throw new UserError(`the self-test failed in ${names}. The first: ${failed[0].failure}`);
}

export function selftestCommand(buildRanks: BuildRanks): Command {
  return new Command("selftest")
    .description("compare every device operation and collective with the portable CPU form")
    .addOption(deviceOption())
    .option("--tensor-parallel-size <ranks>", "ranks to test together; also -tp", integer(1, 64), 1)
    .addOption(threadsOption())
    .option("--json", "print the results as JSON")
    .action((flags: SelftestFlags) => selftest(flags, buildRanks));
}
