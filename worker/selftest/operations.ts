import { messageOf } from "../../common/errors.ts";
import { addonPath } from "../../common/installation.ts";
import { loadAddon } from "../../kernels/addon.ts";
import { Device } from "../../kernels/device.ts";
import { attentionCases } from "./cases/attention.ts";
import { policyCases } from "./cases/policies.ts";
import { prefillCases } from "./cases/prefill.ts";
import { productCases } from "./cases/products.ts";
import { rowwiseCases } from "./cases/rowwise.ts";
import { samplingCase } from "./cases/sampling.ts";
import { sparseCases } from "./cases/sparse.ts";
import { trainedCases } from "./cases/trained.ts";
import {
  type Check,
  EXACT_TOLERANCE,
  errorBetween,
  type Measures,
  measureBandwidth,
  ROUNDED_TOLERANCE,
  verdict,
} from "./check.ts";
import { type Case, type Size, Trial } from "./trial.ts";

/** Every operation but the collectives. One that a case needs for its inputs comes before it. */
export const CASES: Case[] = [
  ...rowwiseCases,
  ...productCases,
  ...attentionCases,
  ...policyCases,
  ...sparseCases,
  ...prefillCases,
  ...trainedCases,
  samplingCase,
];

async function attempt({ prepare }: Case, trial: Trial) {
  const record = prepare(trial);
  record(trial.device.program);
  await trial.device.run();
  return { record, bytes: trial.bytes, results: trial.results() };
}

async function measure(subject: Case, device: Device, reference: Device, exact: boolean, sizes: Size[]) {
  const found: Measures = {};
  for (const size of sizes) {
    const expected = await attempt(subject, new Trial(reference, exact, size));
    try {
      const { record, bytes, results } = await attempt(subject, new Trial(device, exact, size));
      found.error = Math.max(found.error ?? 0, errorBetween(results, expected.results));
      if (size === "large") found.bytes_per_second = await measureBandwidth(device, bytes, record);
    } catch (error) {
      return { failure: `failed: ${messageOf(error)}` };
    }
  }
  return found;
}

/** Compares each case on `device`, which is in the mode that `exact` says, with the portable CPU form. */
export async function* checkOperations(device: Device, exact: boolean, sizes: Size[]): AsyncGenerator<Check> {
  const reference = new Device(loadAddon(addonPath), { form: "portable", threads: 1, exact });
  try {
    for (const subject of CASES) {
      const { operation, variant = "", rounds } = subject;
      const tolerance = rounds && !exact ? ROUNDED_TOLERANCE : EXACT_TOLERANCE;
      const found = await measure(subject, device, reference, exact, sizes);
      yield verdict({ operation, variant, mode: exact ? "exact" : "default", tolerance }, found);
    }
  } finally {
    reference.close();
  }
}
