import { searchStart } from "../../worker/calibration/prefill-search.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { SearchFlags } from "./flags.ts";
import { curveOf, measuresOf, withSamples } from "./prefill.ts";

export function calibrate(calibration: Calibration<SearchFlags>): Promise<Calibrated> {
  const { maxLossRise, minRetrieval } = calibration.flags;
  const bounds = { maxLossRise, minRetrieval };
  return withSamples(calibration, async (model, samples, settings) => {
    const search = await searchStart(model, samples, bounds, (share) => calibration.onProgress("Trying starts", share));
    return {
      data: { start: search.chosen, curve: curveOf("start", search) },
      settings: { ...settings, ...bounds },
      measures: measuresOf("start", search),
    };
  });
}
