// What a CUDA rank checks before it loads a model.
import type { Device } from "../../kernels/device.ts";
import type { Group } from "../devices/group.ts";
import { openCudaRank } from "../devices/open.ts";
import type { Check } from "./check.ts";
import { checkCollectives } from "./collectives.ts";
import { checkOperations } from "./operations.ts";
import type { Size } from "./trial.ts";

const SIZES: Size[] = ["ragged", "aligned"];

export async function stopAtMismatch(checks: AsyncIterable<Check> | Check[]): Promise<void> {
  for await (const { failure } of checks) {
    if (failure) throw new Error(`the GPU failed its self-test: ${failure}. \`headshard selftest\` shows more`);
  }
}

/** On a device of its own, whose memory is free again afterwards. */
export async function checkGpuQuickly(ordinal: number, exact: boolean): Promise<void> {
  const { device } = await openCudaRank(ordinal, exact);
  await stopAtMismatch(checkOperations(device, exact, SIZES)).finally(() => device.close());
}

export async function checkCollectivesQuickly(device: Device, group: Group): Promise<void> {
  await stopAtMismatch(await checkCollectives(device, group, SIZES, { variant: "NCCL", mode: "any" }));
}
