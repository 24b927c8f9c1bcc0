// The one place that says which devices the kernel tests run on.
import { onTestFinished } from "vitest";
import { addonPath } from "../../../common/installation.ts";
import { type DeviceOptions, loadAddon } from "../../../kernels/addon.ts";
import { Device } from "../../../kernels/device.ts";

export const addon = loadAddon(addonPath);

export interface Target {
  name: string;
  options: DeviceOptions;
  /** The device is closed when the running test ends. */
  open(options?: Partial<DeviceOptions>): Device;
}

function cpuTarget(form: string, threads: number): Target {
  const options = { form, threads, exact: true };
  const open = (overrides = {}) => {
    const device = new Device(addon, { ...options, ...overrides });
    onTestFinished(() => device.close());
    return device;
  };
  return { name: `${form} x${threads}`, options, open };
}

export const targets = addon.cpuForms.flatMap((form) => [cpuTarget(form, 1), cpuTarget(form, 2)]);

/** For behaviour that does not depend on the arithmetic. */
export const anyTarget = cpuTarget(addon.cpuForms[0], 2);
