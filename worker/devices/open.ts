import { addonPath, cudaAddonPath } from "../../common/installation.ts";
import { SHARED_FILE_DESCRIPTOR } from "../../common/ranks/rank-process.ts";
import { type DeviceOptions, loadAddon, loadCudaAddon, preferredCpuForm } from "../../kernels/addon.ts";
import { Device } from "../../kernels/device.ts";
import type { GpuMemory } from "../../proto/generated/headshard/worker/v1/worker.ts";
import { joinGloo } from "./gloo.ts";
import type { Group } from "./group.ts";

/** A device that has met the other ranks of its group. */
export interface RankDevice {
  device: Device;
  kernelForm: string;
  /** Such as "cpu" or "cuda:0 (NVIDIA A100)". */
  name: string;
  gpuMemory?(): GpuMemory;
}

/** Ranks meet before they load, so that a slow disk does not count against a collective's deadline. */
async function meet(device: Device): Promise<void> {
  device.program.allReduce(1, device.floats(1, 1));
  await device.run();
}

/** The ranks reduce through Gloo if it is given an address, and otherwise through the file that they all inherited. */
export async function openCpuRank(
  options: Pick<DeviceOptions, "threads" | "exact" | "invariant">,
  group: Group,
  glooAddress?: string,
): Promise<RankDevice> {
  const addon = loadAddon(addonPath);
  const form = preferredCpuForm(addon);
  const { rank, rankCount, timeoutMs } = group;
  const collectives = glooAddress ? await joinGloo(group, glooAddress) : undefined;
  const shared = rankCount > 1 ? { descriptor: SHARED_FILE_DESCRIPTOR, rank, rankCount, timeoutMs } : undefined;
  const device = new Device(addon, { ...options, form, ...(collectives ? { collectives } : { group: shared }) });
  if (collectives) await meet(device);
  return { device, kernelForm: form, name: "cpu" };
}

/** Without a group, the device is alone. */
export async function openCudaRank(ordinal: number, exact: boolean, group?: Group): Promise<RankDevice> {
  const addon = loadCudaAddon(cudaAddonPath);
  const gpus = addon.devices();
  if (ordinal >= gpus.length) {
    throw new Error(`each rank needs a GPU of its own, but the one for GPU ${ordinal} sees only ${gpus.length}`);
  }
  const freeAtFirst = gpus[ordinal].freeBytes;
  const joinNccl = async ({ rank, rankCount, timeoutMs, exchange }: Group) => {
    const [id] = await exchange(rank === 0 ? addon.ncclUniqueId() : new Uint8Array());
    return { id, rank, rankCount, timeoutMs };
  };
  const nccl = group && group.rankCount > 1 ? await joinNccl(group) : undefined;
  const device = new Device(addon, { ordinal, exact, group: nccl });
  // process.exit() skips the addon's own clean-up, and NCCL must be aborted before the CUDA runtime goes.
  process.once("exit", () => device.close());
  await meet(device);
  const gpuMemory = () => {
    const { freeBytes, totalBytes } = addon.devices()[ordinal];
    const ownBytes = Math.max(freeAtFirst - freeBytes, 0);
    return { freeBytes: `${freeBytes}`, totalBytes: `${totalBytes}`, ownBytes: `${ownBytes}` };
  };
  const { name, computeCapability } = gpus[ordinal];
  return {
    device,
    kernelForm: `sm_${computeCapability.replace(".", "")}`,
    name: `cuda:${ordinal} (${name})`,
    gpuMemory,
  };
}
