import { execFile } from "node:child_process";
import { existsSync } from "node:fs";
import { promisify } from "node:util";
import { UserError } from "../common/errors.ts";
import { cudaAddonPath } from "../common/installation.ts";
import { DRIVER_VERSION_FILE, driverVersion } from "../common/nvidia-driver.js";
import type { DeviceKind } from "../common/ranks/settings.ts";
import type { CudaDeviceInfo } from "../kernels/addon.ts";
import type { DeviceFlag } from "./flags/ranks.ts";
import type { BuildRanks } from "./serve.ts";

/** The driver's control device on Linux, and under WSL. */
const DRIVER_FILES = ["/dev/nvidiactl", "/dev/dxg"];
/** For CUDA 12, the oldest toolkit that builds the back end. */
const OLDEST_DRIVER = 525;
const OLDEST_CAPABILITY = 8;
const PROBE_DEADLINE_MS = 120_000;
const PROBE = `const gpu = ({ name, computeCapability }) => ({ name, computeCapability });
let found;
try { found = { gpus: require(process.argv[1]).devices().map(gpu) }; } catch (error) { found = { obstacle: error.message }; }
console.log(JSON.stringify(found));`;

type Gpu = Pick<CudaDeviceInfo, "name" | "computeCapability">;

export interface DeviceChoice {
  device: DeviceKind;
  /** Why `auto` chose it. */
  explanation?: string;
}

/** What rules out CUDA, judged without the toolkit, in well under a millisecond. */
export function driverObstacle(fileSystemRoot = ""): string | undefined {
  if (!DRIVER_FILES.some((file) => existsSync(fileSystemRoot + file))) return "no NVIDIA driver was found";
  if (/^(-\d+)?$/.test(process.env.CUDA_VISIBLE_DEVICES ?? "unset")) return "CUDA_VISIBLE_DEVICES hides every GPU";
  const version = driverVersion(fileSystemRoot + DRIVER_VERSION_FILE);
  if (version < OLDEST_DRIVER) return `the NVIDIA driver is version ${version}, older than ${OLDEST_DRIVER}`;
  return undefined;
}

const cudaRefusal = (obstacle: string) => new UserError(`--device cuda cannot be used: ${obstacle}`);

/** A module that HEADSHARD_CUDA_ADDON names is taken as it is, and speaks for its own driver. */
const usesOwnModule = () => !process.env.HEADSHARD_CUDA_ADDON;

/** The part of `chooseDevice` that takes no time. */
export function checkDriver(flag: DeviceFlag): void {
  const obstacle = flag === "cuda" && usesOwnModule() && driverObstacle();
  if (obstacle) throw cudaRefusal(obstacle);
}

/** Asks in a process of its own, so that this one never loads the driver or holds memory on a GPU. */
async function probeGpus(): Promise<{ gpus?: Gpu[]; obstacle?: string }> {
  try {
    const options = { timeout: PROBE_DEADLINE_MS, killSignal: "SIGKILL" as const };
    const { stdout } = await promisify(execFile)(process.execPath, ["-e", PROBE, cudaAddonPath], options);
    return JSON.parse(stdout.trim().split("\n").at(-1) ?? "");
  } catch (error) {
    const { stderr, signal } = error as { stderr?: string; signal?: string };
    return { obstacle: `the GPUs could not be listed (${stderr?.trim().split("\n")[0] || signal || "no answer"})` };
  }
}

/** Builds the CUDA back end only if there is a driver for it. */
async function findGpus(buildRanks: BuildRanks): Promise<{ gpus: Gpu[]; obstacle?: string }> {
  if (usesOwnModule()) {
    const obstacle = driverObstacle();
    if (obstacle) return { gpus: [], obstacle };
    await buildRanks("cuda");
  }
  const { gpus = [], obstacle = "the NVIDIA driver shows no GPU" } = await probeGpus();
  return gpus.length > 0 ? { gpus } : { gpus, obstacle: obstacle.split("\n")[0] };
}

/** Settles `--device` for the ranks of this host, each of which would take the GPU numbered as it is. */
export async function chooseDevice(flag: DeviceFlag, ranks: number, buildRanks: BuildRanks): Promise<DeviceChoice> {
  if (flag === "cpu") return { device: "cpu" };
  const found = await findGpus(buildRanks);
  const gpus = found.gpus.slice(0, ranks);
  const old = gpus.find(({ computeCapability }) => Number(computeCapability) < OLDEST_CAPABILITY);
  const obstacle = old
    ? `the ${old.name} has compute capability ${old.computeCapability}, below ${OLDEST_CAPABILITY}.0`
    : found.obstacle;
  if (obstacle && flag === "cuda") throw cudaRefusal(obstacle);
  if (obstacle) return { device: "cpu", explanation: `--device auto chose the CPU: ${obstacle}` };
  if (gpus.length < ranks) {
    throw new UserError(`${ranks} ranks need a GPU each, but this host has ${gpus.length}: use fewer, or --device cpu`);
  }
  const names = gpus.map(({ name }) => name).join(", ");
  return { device: "cuda", explanation: flag === "auto" ? `--device auto chose CUDA: ${names}` : undefined };
}
