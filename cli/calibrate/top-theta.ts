import { UserError } from "../../common/errors.ts";
import { calibrateThresholds } from "../../worker/calibration/thresholds.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { TopThetaFlags } from "./flags.ts";

export async function calibrate(calibration: Calibration<TopThetaFlags>): Promise<Calibrated> {
  const { checkpoint, corpus, flags, threads } = calibration;
  const { budgets, points, alpha } = flags;
  const length = Math.min(flags.length, checkpoint.config.contextLength);
  if (Math.max(...budgets) >= length)
    throw new UserError(`--budgets must be below the samples' length of ${length} tokens`);
  const samples = corpus.windows(flags.samples, length);
  await calibration.buildRanks();
  const onProgress = (share: number) => calibration.onProgress("Finding cuts", share);
  const data = await calibrateThresholds(
    checkpoint,
    samples,
    { budgets, points, alpha, threads, exact: false },
    onProgress,
  );
  return { data, settings: { budgets, length, samples: flags.samples, points, alpha } };
}
