import { UserError } from "../../common/errors.ts";
import { LocalModel } from "../local-model.ts";
import type { Arithmetic } from "./arithmetic.ts";
import { Dense } from "./dense.ts";
import { Moments } from "./moments.ts";
import type { ModelRun } from "./scoring.ts";
import { longestOf, tokenCount } from "./sequences.ts";
import type { Source } from "./source.ts";

export type MomentsOfLayer = (layer: number) => Promise<Moments>;

/** Runs the source over the sequences, as `serve` would by default, and sums x xᵀ for each layer's attention input. */
export async function calibrate(source: Source, arithmetic: Arithmetic, run: ModelRun): Promise<MomentsOfLayer> {
  const { sequences, threads, onProgress } = run;
  const totals = source.config.layers.map(() => arithmetic.gramTotal(source.config.hiddenSize + 1));
  const tokens = tokenCount(sequences);
  const options = { threads, exact: false, length: longestOf(sequences), keepAttentionInputs: true };
  onProgress(0);
  await LocalModel.use(source, options, async (model) => {
    let done = 0;
    for (const sequence of sequences) {
      for await (const { rows } of model.run(sequence, false)) {
        for (const [layer, total] of totals.entries()) await total.add(model.attentionInput(layer, rows).transposed());
        done += rows;
        onProgress(done / tokens);
      }
    }
  });
  return async (layer) => {
    const second = Dense.sum([await totals[layer].read()], [1 / tokens]);
    if (!second.values.every(Number.isFinite)) {
      throw new UserError(`the input of layer ${layer} is not finite on the calibration text`);
    }
    return new Moments(arithmetic, second);
  };
}
