import type { Calibrated, Calibration } from "./calibration.ts";
import type { ScorerFlags } from "./flags.ts";
import { fitScorers } from "./scorers.ts";

export function calibrate(calibration: Calibration<ScorerFlags>): Promise<Calibrated> {
  return fitScorers("locret", calibration, { passages: true });
}
