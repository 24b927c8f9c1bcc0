import { SCORER } from "../../../common/model/architectures/config.ts";
import type { Artifacts } from "../../../common/policies/artifacts/format.ts";
import { STAGE_TAPS } from "../../../common/policies/retention/lte-scorer.ts";
import type { Matrix } from "../../../kernels/device.ts";
import type { Program } from "../../../kernels/program.ts";
import { View } from "../../../kernels/view.ts";
import type { LoadContext } from "../../models/context.ts";
import { loadByteMatrix } from "../shared/byte-matrix.ts";
import type { CacheEditor } from "../shared/cache-editor.ts";
import { unitsByLayer } from "../shared/units.ts";
import type { Workbench } from "../shared/workbench.ts";
import { unrotatedEntries } from "./scorer-inputs.ts";

export type Scorers = NonNullable<Artifacts["lte"]>;

interface Stage {
  matrix: Matrix;
  biases: View;
}

function affine(program: Program, rows: number, input: View, { matrix, biases }: Stage, output: View): void {
  program.matmul(rows, [{ input, matrix, output }]);
  program.add(rows, biases, output);
}

/** Records `count` logits, from as many rows of `inputs` and the scorer's reach to each side. */
function recordLogits(bench: Workbench, stages: readonly Stage[], inputs: View, count: number, logits: View): void {
  const { program } = bench;
  let [values, rows] = [inputs, count + 2 * SCORER.reach];
  for (const [place, stage] of stages.slice(0, -1).entries()) {
    const taps = STAGE_TAPS[place];
    rows -= (taps - 1) * SCORER.dilation;
    const { buffer, offset, rowStride, width } = values;
    const tapped = bench.floats("scorer taps", rows, taps * width);
    program.copy(
      rows,
      new View(buffer, offset, rowStride, width, taps, SCORER.dilation * rowStride),
      tapped.splitHeads(taps),
    );
    values = bench.floats("scorer values", rows, stage.matrix.rows);
    affine(program, rows, tapped, stage, values);
    program.activate(rows, "silu", values);
  }
  affine(program, count, values, stages[stages.length - 1], logits);
}

/**
 * The result scores `count` tokens from position `first` on, for each of the rank's units by its id. Ranks that share a unit
 * do the same arithmetic on the same entries, and so agree without a reduction.
 */
export function loadScorers(context: LoadContext, { layers }: Scorers) {
  const readBack = unrotatedEntries(context);
  const scorers = [...unitsByLayer(context).values()].flat().map(({ layer, index }) => {
    const { gains, stages } = layers[layer][index];
    return {
      width: gains.length,
      stages: stages.map((stage, place) => ({
        matrix: loadByteMatrix(context, stage, place === 0 ? gains : undefined),
        biases: context.device.constant(Float32Array.from(stage.biases)),
      })),
    };
  });

  return async (cache: CacheEditor, bench: Workbench, first: number, count: number): Promise<Float32Array[]> => {
    const padding = Math.max(0, SCORER.reach - first);
    const stage = readBack(cache, bench, first + padding - SCORER.reach, first + count + SCORER.reach);
    const logits = bench.floats("scorer logits", scorers.length * count, 1);
    for (const unit of cache.units) {
      const { width, stages } = scorers[unit.id];
      const inputs = bench.floats("scorer inputs", count + 2 * SCORER.reach, width);
      if (padding > 0) bench.program.copy(padding, bench.zeros(inputs), inputs);
      stage(unit, inputs.fromRow(padding));
      recordLogits(bench, stages, inputs, count, logits.fromRow(unit.id * count));
    }
    await bench.run();
    const values = bench.read(logits, scorers.length * count);
    return scorers.map((_, id) => values.subarray(id * count, (id + 1) * count));
  };
}
