// One rank of `headshard selftest`.
import { once } from "node:events";
import { messageOf } from "../../common/errors.ts";
import {
  DEFAULT_COLLECTIVE_TIMEOUT_SECONDS,
  type LocalPlace,
  type SelftestSettings,
} from "../../common/ranks/settings.ts";
import type { Group } from "../devices/group.ts";
import { openCpuRank, openCudaRank, type RankDevice } from "../devices/open.ts";
import type { Check } from "./check.ts";
import { checkCollectives } from "./collectives.ts";
import { checkOperations } from "./operations.ts";
import type { Size } from "./trial.ts";

export interface RankReport {
  rank: number;
  device_name: string;
  kernel_form: string;
  checks: Check[];
}

/** To the command, which answers a share with those of all the ranks. */
export interface SelftestMessage {
  share?: number[];
  report?: RankReport;
  failure?: string;
}

const SIZES: Size[] = ["ragged", "aligned", "large"];
const MODES = [false, true];

const send = (message: SelftestMessage) => process.send?.(message);

async function exchange(share: Uint8Array): Promise<Uint8Array[]> {
  send({ share: [...share] });
  const [shares] = await once(process, "message");
  return shares.map((bytes: number[]) => Uint8Array.from(bytes));
}

/** Each way in which these ranks can reduce. */
function groupDevices({ device, threads, hasGloo }: SelftestSettings, group: Group) {
  const ways: (Pick<Check, "variant" | "mode"> & { open(): Promise<RankDevice> })[] = [];
  const variant = (name: string) => (group.rankCount > 1 ? name : "one rank");
  if (device === "cuda") {
    for (const exact of MODES) {
      const open = () => openCudaRank(group.rank, exact, group);
      ways.push({ variant: variant("NCCL"), mode: exact ? "exact" : "default", open });
    }
    return ways;
  }
  const options = { threads, exact: false };
  ways.push({ variant: variant("shared memory"), mode: "any", open: () => openCpuRank(options, group) });
  if (hasGloo && group.rankCount > 1) {
    ways.push({ variant: "Gloo", mode: "any", open: () => openCpuRank(options, group, "127.0.0.1") });
  }
  return ways;
}

async function runChecks(settings: SelftestSettings, group: Group): Promise<RankReport> {
  const { rank } = group;
  const report: RankReport = { rank, device_name: "", kernel_form: "", checks: [] };
  for (const exact of MODES) {
    const { device, name, kernelForm } = await (settings.device === "cuda"
      ? openCudaRank(rank, exact)
      : openCpuRank({ threads: settings.threads, exact }, { ...group, rank: 0, rankCount: 1 }));
    report.device_name = name;
    report.kernel_form = kernelForm;
    // CPU ranks are all the same device, and would only slow one another.
    if (settings.device === "cuda" || rank === 0) {
      for await (const check of checkOperations(device, exact, SIZES)) report.checks.push(check);
    }
    device.close();
  }
  for (const { open, ...label } of groupDevices(settings, group)) {
    // The ranks set out together, so that no collective's deadline counts the checks above.
    await exchange(new Uint8Array());
    const { device } = await open();
    report.checks.push(...(await checkCollectives(device, group, SIZES, label)));
    await exchange(new Uint8Array());
    device.close();
  }
  return report;
}

export async function testRank(settings: SelftestSettings, { localRank, localRanks }: LocalPlace): Promise<void> {
  const group = {
    rank: localRank,
    rankCount: localRanks,
    timeoutMs: 1000 * DEFAULT_COLLECTIVE_TIMEOUT_SECONDS,
    exchange,
  };
  try {
    send({ report: await runChecks(settings, group) });
  } catch (error) {
    send({ failure: messageOf(error) });
  }
}
