import { checkKeysAreCached } from "../../common/policies/setting.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { ScorerFlags } from "./flags.ts";
import { fitScorers } from "./scorers.ts";

export function calibrate(calibration: Calibration<ScorerFlags>): Promise<Calibrated> {
  checkKeysAreCached("lte", calibration.checkpoint.config);
  // Nothing near a passage tells that it will be asked for, so it would only teach the scorers noise.
  return fitScorers("lte", calibration, { passages: false });
}
