import { DELTA_DEFAULTS } from "../../common/policies/reading/delta.ts";
import { checkKeysAreCached } from "../../common/policies/setting.ts";
import { anchorShares, tuneCosines } from "../../worker/calibration/anchor-shares.ts";
import { coverageTables } from "../../worker/calibration/tile-coverage.ts";
import type { Calibrated, Calibration } from "./calibration.ts";
import type { DeltaFlags } from "./flags.ts";
import { withSamples } from "./prefill.ts";

/** Runs are local, so the starts of two samples tell their lengths. */
const [SCANNED_SAMPLES, SCANNED_TOKENS] = [2, 1024];

export async function calibrate(calibration: Calibration<DeltaFlags>): Promise<Calibrated> {
  const { checkpoint, flags, onProgress } = calibration;
  const { coverages, cosine } = flags;
  checkKeysAreCached("delta", checkpoint.config);
  return withSamples(calibration, async (model, samples, settings) => {
    const prompts = samples.map(({ prompt }) => prompt);
    const starts = prompts.slice(0, SCANNED_SAMPLES).map((prompt) => prompt.slice(0, SCANNED_TOKENS));
    const cosines =
      cosine === undefined
        ? await tuneCosines(model, starts, (share) => onProgress("Tuning cosines", share))
        : { dpxa: cosine, kv: cosine, xattention: cosine };
    const [own, thesis] = await anchorShares(model, starts, [cosines, DELTA_DEFAULTS.cosines], (share) =>
      onProgress("Counting anchors", share),
    );
    const tables = await coverageTables(model, prompts, cosines, coverages, (share) =>
      onProgress("Weighing tiles", share),
    );
    const named = (values: Record<string, number>, suffix: string) =>
      Object.entries(values).map(([name, value]) => [`${name}_${suffix}`, value]);
    return {
      data: { cosines, tables: tables.map(({ table }) => table) },
      settings: { ...settings, coverages, cosine },
      measures: Object.fromEntries([
        ...named(cosines, "cosine"),
        ...named(own, "anchors"),
        ...named(thesis, "anchors_at_the_thesis_cosine"),
        ...tables.map(({ table, chosenShare }) => [`${table.mode}_tiles_at_${table.coverage}`, chosenShare]),
      ]),
    };
  });
}
