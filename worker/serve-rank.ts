import { setTimeout as sleep } from "node:timers/promises";
import { type StatusObject, status } from "@grpc/grpc-js";
import { openCheckpoint } from "../common/checkpoint/open.ts";
import { availableCores } from "../common/cores.ts";
import { messageOf } from "../common/errors.ts";
import { addonPath } from "../common/installation.ts";
import { usableMemoryBytes } from "../common/memory.ts";
import { notifyParent, startPulse } from "../common/ranks/rank-process.ts";
import type { JoinSettings, LocalPlace, RankNotice, RankOrder } from "../common/ranks/settings.ts";
import { deterministicKeyPrefix } from "../common/redis/page-keys.ts";
import { loadAddon, preferredCpuForm } from "../kernels/addon.ts";
import { type CoordinatorLink, joinCoordinator } from "./coordinator-link.ts";
import { addressTowards } from "./devices/gloo.ts";
import type { Group } from "./devices/group.ts";
import { openCpuRank, openCudaRank, type RankDevice } from "./devices/open.ts";
import { openOffloading } from "./kv/tiers/open.ts";
import { loadOnDevice } from "./load-rank.ts";

/** How long a rank that has failed waits for the coordinator to read why. */
const LAST_WORDS_MS = 1000;

let lastDuty: (() => Promise<void>) | undefined;

async function exit(failure?: string, fault?: RankNotice["fault"]): Promise<never> {
  if (failure) await notifyParent({ failure, fault });
  await Promise.race([lastDuty?.(), sleep(LAST_WORDS_MS)]);
  process.exit(failure ? 1 : 0);
}

function failureOf({ code, details }: StatusObject): string | undefined {
  if (code === status.OK) return undefined;
  return code === status.ABORTED ? `the group has stopped: ${details}` : `lost the coordinator (${details})`;
}

/** A GPU that computes wrongly must not serve, so it is compared with the CPU first. */
async function openCheckedGpu(ordinal: number, exact: boolean, group: Group): Promise<RankDevice> {
  if (process.env.HEADSHARD_GPU_SELF_TEST === "off") return openCudaRank(ordinal, exact, group);
  const { checkCollectivesQuickly, checkGpuQuickly } = await import("./selftest/short.ts");
  await checkGpuQuickly(ordinal, exact);
  const opened = await openCudaRank(ordinal, exact, group);
  await checkCollectivesQuickly(opened.device, group);
  return opened;
}

async function follow(link: CoordinatorLink, settings: JoinSettings, place: LocalPlace): Promise<never> {
  const assignment = await link.receive("assignment");
  const { rank: index, rankCount, exact, deterministic } = assignment;
  const group: Group = {
    rank: index,
    rankCount,
    timeoutMs: assignment.collectiveTimeoutMs,
    exchange: async (data) => {
      link.send({ share: { data } });
      return (await link.receive("shares")).data;
    },
  };
  const checkpoint = await openCheckpoint(settings.modelPath);
  const { firstGpu = 0, hostRanks = place.localRanks } = settings;
  const threads = settings.threads || assignment.threads || Math.max(1, Math.floor(availableCores() / hostRanks));
  const glooAddress = async () => settings.collectiveAddress ?? (await addressTowards(link.peerAddress));
  const { device, kernelForm, name, gpuMemory } =
    assignment.device === "cuda"
      ? await openCheckedGpu(firstGpu + place.localRank, exact, group)
      : await openCpuRank(
          { threads, exact, invariant: deterministic },
          group,
          place.localRanks < rankCount ? await glooAddress() : undefined,
        );

  // The pool is sized last, from the memory that the rest leaves.
  const { rank, cache, weightBytes } = await loadOnDevice(device, checkpoint, { ...assignment, poolBlocks: 1 }, index);
  const hostBytes = `${Math.floor(usableMemoryBytes() / hostRanks)}`;
  const gpu = gpuMemory?.() ?? null;
  link.send({ loaded: { kernelForm, deviceName: name, weightBytes: `${weightBytes}`, hostBytes, gpu } });
  if (deterministic && assignment.offloading) {
    const { sharedKeyPrefix } = assignment.offloading;
    assignment.offloading.sharedKeyPrefix = deterministicKeyPrefix(sharedKeyPrefix, settings.version, kernelForm);
  }
  const offloading = assignment.offloading ? await openOffloading(device, assignment.offloading) : undefined;
  lastDuty = offloading && (() => offloading.pager.close());
  cache.resize(await link.receive("pool"), offloading);
  link.send({ ready: { poolBytes: `${cache.poolBytes}`, pool: cache.usage() } });
  startPulse();
  void notifyParent({ news: `rank ${index} of ${rankCount} is ready on ${name}` });

  while (true) link.send({ result: await rank.step(await link.receive("plan")) });
}

/** Joins a group and carries out its plans until the link ends, and with it the process. */
export async function serveRank(settings: JoinSettings, place: LocalPlace): Promise<void> {
  const tell = (news: string) => place.localRank === 0 && void notifyParent({ news });
  const cpuForm = preferredCpuForm(loadAddon(addonPath));
  const link = await joinCoordinator({ ...settings, cpuForm }, place, (cause) =>
    tell(`waiting for the coordinator at ${settings.coordinator} (${cause})`),
  ).catch((error) => exit(messageOf(error), "refused"));
  tell(`joined the coordinator at ${settings.coordinator}`);
  void notifyParent({ joined: true });
  process.on("message", ({ leave }: RankOrder) => leave && link.send({ leaving: true }));
  let ownFailure: string | undefined;
  void link.ended.then((ending) => (ownFailure ? exit(ownFailure, "own") : exit(failureOf(ending))));
  try {
    await follow(link, settings, place);
  } catch (error) {
    ownFailure = messageOf(error);
    link.send({ failure: ownFailure });
    setTimeout(() => exit(ownFailure, "own"), LAST_WORDS_MS);
  }
}
