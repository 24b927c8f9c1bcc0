import { UserError } from "../../common/errors.ts";
import { checkKeysAreCached } from "../../common/policies/setting.ts";
import { SHORTEST_SAMPLE, unmatchedShares } from "../../worker/calibration/unmatched-keys.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { ChelseaFlags } from "./flags.ts";

export async function calibrate(calibration: Calibration<ChelseaFlags>): Promise<Calibrated> {
  const { checkpoint, corpus, flags, threads } = calibration;
  checkKeysAreCached("chelsea", checkpoint.config);
  const length = Math.min(flags.length, checkpoint.config.contextLength);
  if (length < SHORTEST_SAMPLE) throw new UserError(`--length must be at least ${SHORTEST_SAMPLE}, not ${length}`);
  const samples = corpus.windows(flags.samples, length);
  await calibration.buildRanks();
  const shares = await unmatchedShares(checkpoint, samples, threads, (share) =>
    calibration.onProgress("Matching keys", share),
  );
  const all = shares.flat();
  return {
    data: { unmatched: shares.map((units) => units.map((share) => Number(share.toFixed(5)))) },
    settings: { length, samples: flags.samples },
    measures: {
      mean_unmatched_share: all.reduce((sum, share) => sum + share) / all.length,
      highest_unmatched_share: Math.max(...all),
    },
  };
}
