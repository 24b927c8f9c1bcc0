import { UserError } from "../../errors.ts";
import { checkKeysAreCached, requireArtifact, type Setting } from "../setting.ts";
import { count, numeric, share } from "../spec.ts";
import { blockSize, blockwiseParameters, checkDivides, planBlockwise } from "./blockwise.ts";
import { type HeadValues, readingMethod } from "./method.ts";

export const SALE_SHAPE = { block: 64, keyBlock: 32, local: 192, bits: 8 };
const UNCALIBRATED_TAU = 0.004;

/** For each head, the largest threshold whose error was within the bound. */
export const thresholdsWithin = ({ rungs, errors }: { rungs: number[]; errors: number[][][] }, bound: number) =>
  errors.map((heads) => heads.map((own) => rungs[own.findIndex((error) => error < bound)] ?? 0));

function thresholdsFor(shape: typeof SALE_SHAPE, bound: number | undefined, setting: Setting): HeadValues {
  const artifact = bound === undefined ? setting.artifacts.sale : requireArtifact(setting, "sale");
  const fits = Object.entries(shape).every(([key, value]) => artifact?.[key as keyof typeof shape] === value);
  if (artifact && fits) return thresholdsWithin(artifact, bound ?? artifact.error);
  if (bound === undefined) return UNCALIBRATED_TAU;
  throw new UserError(
    "sale's error needs the block, key-block, local and bits that it was calibrated with; give tau instead",
  );
}

export const sale = readingMethod({
  parameters: {
    ...blockwiseParameters(SALE_SHAPE.block),
    // On a shorter prompt its estimates cost more than they save.
    "dense-below": count(0).default(3072),
    "key-block": blockSize().default(SALE_SHAPE.keyBlock),
    local: count(1).default(SALE_SHAPE.local),
    bits: count(2, 8).default(SALE_SHAPE.bits),
    tau: share().optional(),
    error: numeric("a number above 0", (value) => value > 0 && Number.isFinite(value)).optional(),
  },
  prepare({ "dense-below": denseBelow, "key-block": keyBlock, block, local, bits, last, tau, error }, setting) {
    checkKeysAreCached("sale", setting.config);
    checkDivides("sale", ["key-block", keyBlock], ["block", block]);
    checkDivides("sale", ["key-block", keyBlock], ["local", local]);
    if (local < block) throw new UserError(`sale's local (${local}) must be at least its block (${block})`);
    if (tau !== undefined && error !== undefined) throw new UserError("give sale a tau or an error, not both");
    const shape = { block, keyBlock, local, bits };
    return planBlockwise(
      "sale",
      { ...shape, last, tau: tau ?? thresholdsFor(shape, error, setting) },
      { denseBelow, keyBlock: ["key-block", keyBlock] },
      setting,
    );
  },
});
