// Chelsea's calibration: the heads whose keys have the fewest close neighbours lose the most by merging.
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { LocalModel } from "../local-model.ts";
import { MergingUnit } from "../policies/shared/merging-unit.ts";

const CLOSE_COSINE = 0.8;
/** As the policy's defaults. */
const [SINKS, RECENT, CHUNK] = [16, 64, 64];

export const SHORTEST_SAMPLE = SINKS + RECENT + CHUNK;

/** By layer and unit, the share of sources with no close target, averaged over samples of one length. */
export function unmatchedShares(
  checkpoint: Checkpoint,
  samples: number[][],
  threads: number,
  onProgress: (share: number) => void,
): Promise<number[][]> {
  const [{ length }] = samples;
  const shares = checkpoint.config.layers.map((): number[] => []);
  return LocalModel.use(checkpoint, { threads, exact: false, length }, async (model) => {
    const merging = new MergingUnit(model.context);
    let computed = 0;
    for (const sample of samples) {
      for await (const { rows } of model.run(sample, false)) {
        computed += rows;
        onProgress(computed / (samples.length * length));
        if (computed % length > 0) continue;
        await model.inspect({
          async act({ cache, bench }) {
            for (const unit of cache.units) {
              merging.begin(cache, bench, unit);
              const { cosines } = await merging.match(bench, SINKS, length - SINKS - RECENT, CHUNK);
              const share = cosines.filter((cosine) => cosine < CLOSE_COSINE).length / cosines.length;
              shares[unit.layer][unit.index] = (shares[unit.layer][unit.index] ?? 0) + share / samples.length;
            }
          },
        });
      }
    }
    return shares;
  });
}
