import { count, numeric, share } from "../spec.ts";
import { blockSize, blockwiseParameters, checkDivides, planBlockwise } from "./blockwise.ts";
import { readingMethod } from "./method.ts";

/** A multiple of either factor of the stride rule would drop one block's index from it. */
const isStride = (value: number) =>
  value === 0 || (Number.isSafeInteger(value) && value > 0 && value % 17 !== 0 && value % 131 !== 0);

export const bfla = readingMethod({
  parameters: {
    ...blockwiseParameters(128),
    group: blockSize().default(32),
    mass: share().default(0.99),
    local: count(0).default(256),
    stride: numeric("0, or a whole number that neither 17 nor 131 divides", isStride).default(16),
    random: share().default(0),
    salt: count(0).default(0),
  },
  prepare({ "dense-below": denseBelow, local, ...settings }, setting) {
    checkDivides("bfla", ["group", settings.group], ["block", settings.block]);
    const band = Math.max(1, Math.ceil(local / settings.block));
    return planBlockwise("bfla", { ...settings, band }, { denseBelow, cell: ["group", settings.group] }, setting);
  },
});
