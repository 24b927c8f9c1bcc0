import { checkKeysAreCached } from "../setting.ts";
import { count, numeric, oneOf, share } from "../spec.ts";
import { blockSize, blockwiseParameters, checkDivides, planBlockwise } from "./blockwise.ts";
import { type HeadValues, readingMethod } from "./method.ts";

export const DELTA_DEFAULTS = {
  block: 64,
  cell: 8,
  segment: 512,
  coverage: 0.9,
  cosines: { dpxa: 0.75, kv: 0.83, xattention: 0.83 },
};

export const delta = readingMethod({
  parameters: {
    ...blockwiseParameters(DELTA_DEFAULTS.block),
    mode: oneOf("dpxa", "kv", "xattention").default("dpxa"),
    cosine: numeric("a number from -1 to 2", (value) => value >= -1 && value <= 2).optional(),
    segment: count(1).default(DELTA_DEFAULTS.segment),
    pack: count(1).default(32),
    exact: count(0).default(64),
    coverage: share().default(DELTA_DEFAULTS.coverage),
    tau: share().optional(),
    counts: oneOf("off", "on").default("off"),
    cell: blockSize().default(DELTA_DEFAULTS.cell),
    raw: share().default(0.1),
  },
  prepare({ "dense-below": denseBelow, coverage, counts, ...own }, setting) {
    const { mode, block } = own;
    checkKeysAreCached("delta", setting.config);
    if (mode === "kv") checkDivides("delta", ["block", block], ["segment", own.segment]);
    if (mode === "xattention") checkDivides("delta", ["cell", own.cell], ["block", block]);
    const cosine = own.cosine ?? (setting.artifacts.delta?.cosines ?? DELTA_DEFAULTS.cosines)[mode];
    const table = setting.artifacts.delta?.tables.find(
      (table) => table.mode === mode && table.cosine === cosine && table.block === block && table.coverage === coverage,
    );
    const tau: HeadValues = own.tau ?? table?.tau ?? coverage;
    const settings = { ...own, cosine, tau, counted: counts === "on", segment: mode === "kv" ? own.segment : block };
    return planBlockwise("delta", settings, denseBelow, setting);
  },
});
