// The one place that says which devices the kernel tests run on: every CPU form or, with HEADSHARD_TEST_DEVICE=cuda,
// the CUDA module.
import { closeSync } from "node:fs";
import { onTestFinished } from "vitest";
import { addonPath, cudaAddonPath } from "../../../common/installation.ts";
import { openNamelessFile } from "../../../common/ranks/nameless-file.ts";
import { type CudaDeviceOptions, type DeviceOptions, loadAddon, loadCudaAddon } from "../../../kernels/addon.ts";
import { Device } from "../../../kernels/device.ts";
import { times } from "../random.ts";

export const addon = loadAddon(addonPath);
export const onCuda = process.env.HEADSHARD_TEST_DEVICE === "cuda";

export interface Target {
  name: string;
  /** In exact mode unless told otherwise. The device is closed when the running test ends. */
  open(options?: Partial<DeviceOptions>): Device;
}

function closedAfterTest(device: Device): Device {
  onTestFinished(() => device.close());
  return device;
}

function cpuTarget(form: string, threads: number): Target {
  const open = (options = {}) => closedAfterTest(new Device(addon, { form, threads, exact: true, ...options }));
  return { name: `${form} x${threads}`, open };
}

export const openCuda = (options: Partial<CudaDeviceOptions> = {}) =>
  closedAfterTest(new Device(loadCudaAddon(cudaAddonPath), { ordinal: 0, exact: true, ...options }));

const cudaTarget = (): Target => ({
  name: loadCudaAddon(cudaAddonPath).devices()[0].name,
  open: ({ exact = true } = {}) => openCuda({ exact }),
});

export const targets = onCuda
  ? [cudaTarget()]
  : addon.cpuForms.flatMap((form) => [cpuTarget(form, 1), cpuTarget(form, 2)]);

/** Each form with vector code of its own, and both thread counts among them. For tests that are slow on all. */
export const vectorTargets = targets.filter(({ name }) => onCuda || /^(portable x1|avx2 x2|avx512 x2)$/.test(name));

export const anyCpu = cpuTarget(addon.cpuForms[0], 2);

/** For behaviour that does not depend on the arithmetic. */
export const anyTarget = onCuda ? targets[0] : anyCpu;

/** The ranks of one group, all in this process. */
export function openGroup(rankCount: number, timeoutMs = 30_000): Device[] {
  if (onCuda) {
    const id = loadCudaAddon(cudaAddonPath).ncclUniqueId();
    return times(rankCount, (rank) => openCuda({ ordinal: rank, group: { id, rank, rankCount, timeoutMs } }));
  }
  const descriptor = openNamelessFile();
  onTestFinished(() => closeSync(descriptor));
  return times(rankCount, (rank) => anyCpu.open({ threads: 1, group: { descriptor, rank, rankCount, timeoutMs } }));
}
