import { SALE_SHAPE } from "../../common/policies/reading/sale.ts";
import { checkKeysAreCached } from "../../common/policies/setting.ts";
import { searchError } from "../../worker/calibration/prefill-search.ts";
import { rungErrors } from "../../worker/calibration/rung-errors.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { SearchFlags } from "./flags.ts";
import { curveOf, measuresOf, withSamples } from "./prefill.ts";

const RUNGS = Array.from({ length: 9 }, (_, rung) => 0.032 / 2 ** rung);

export async function calibrate(calibration: Calibration<SearchFlags>): Promise<Calibrated> {
  const { checkpoint, flags, onProgress } = calibration;
  checkKeysAreCached("sale", checkpoint.config);
  const bounds = { maxLossRise: flags.maxLossRise, minRetrieval: flags.minRetrieval };
  return withSamples(calibration, async (model, samples, settings) => {
    const prompts = samples.map(({ prompt }) => prompt);
    const table = await rungErrors(model, prompts, RUNGS, (share) => onProgress("Measuring errors", share));
    const search = await searchError(model, samples, table, bounds, (share) => onProgress("Trying bounds", share));
    return {
      data: { ...SALE_SHAPE, ...table, error: search.chosen, curve: curveOf("error", search) },
      settings: { ...settings, ...bounds },
      measures: measuresOf("error", search),
    };
  });
}
