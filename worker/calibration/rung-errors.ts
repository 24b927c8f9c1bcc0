// SALE's calibration. Blocks join each head's softmax rung by rung, so one dense attention gives the output at every threshold.
import { globalLayers } from "../../common/model/cache-units.ts";
import { SALE_SHAPE } from "../../common/policies/reading/sale.ts";
import type { LocalModel } from "../local-model.ts";
import { screener } from "../policies/sale.ts";
import type { PolicyTools, Selector } from "../policies/shared/selector.ts";
import { passOver } from "./passes.ts";

export interface RungErrors {
  rungs: number[];
  /** By layer, query head and rung. */
  errors: number[][][];
}

const DIGITS = 4;

/** `outputs` is by rung, row, head and column, and ends with the dense ones. `sums` is by head and rung. */
function addDistances(outputs: Float32Array, width: number, sums: number[][]): void {
  const rungs = sums[0].length;
  const size = outputs.length / (rungs + 1);
  const dense = outputs.subarray(rungs * size);
  for (let rung = 0; rung < rungs; rung++) {
    const sparse = outputs.subarray(rung * size);
    for (let first = 0; first < size; first += width) {
      let distance = 0;
      for (let at = first; at < first + width; at++) distance += Math.abs(sparse[at] - dense[at]);
      sums[(first / width) % sums.length][rung] += distance;
    }
  }
}

/** The mean over a prompt's rows of the L1 distance from the head's dense output, on the prompt where that is largest. */
export async function rungErrors(
  model: LocalModel,
  prompts: number[][],
  rungs: number[],
  onProgress: (share: number) => void,
): Promise<RungErrors> {
  const { config } = model.context;
  const [global, heads] = [globalLayers(config), config.queryHeads];
  /** The least margin of each rung, as the policy rounds it, and then of the blocks that none keeps. */
  const margins = Float32Array.from([...rungs, 0], Math.log);
  const enough = new Float32Array(heads).fill(margins[0]);
  const byPrompt: number[][][][] = [];
  let screen: ReturnType<typeof screener> | undefined;
  let values = new Float32Array();

  const selectorFor = (tools: PolicyTools): Selector => {
    const { bench } = tools;
    const sums = config.layers.map((_, layer) =>
      Array.from({ length: global.includes(layer) ? heads : 0 }, () => rungs.map(() => 0)),
    );
    byPrompt.push(sums);
    return {
      attend(rows, layer, place) {
        screen ??= screener(tools);
        const join = screen(rows, layer, place, SALE_SHAPE, enough);
        if (!join) return false;
        const { output } = rows.attention(layer);
        const outputs = bench.floats("rung outputs", margins.length * rows.count, heads * output.width);
        for (const [rung, least] of margins.entries()) {
          join((margin) => margin >= least && (rung === 0 || margin < margins[rung - 1]));
          bench.program.copy(rows.count, output, outputs.fromRow(rung * rows.count).splitHeads(heads));
        }
        bench.program.pause(async () => {
          const length = margins.length * rows.count * outputs.width;
          if (values.length < length) values = new Float32Array(length);
          addDistances(bench.read(outputs, length, values), output.width, sums[layer]);
        });
        return true;
      },
    };
  };
  await passOver(model, prompts, selectorFor, onProgress);

  const worstOf = (layer: number, head: number, rung: number) =>
    Math.max(...byPrompt.map((sums, prompt) => sums[layer][head][rung] / prompts[prompt].length));
  const errors = byPrompt[0].map((own, layer) =>
    own.map((_, head) => rungs.map((_, rung) => Number(worstOf(layer, head, rung).toPrecision(DIGITS)))),
  );
  return { rungs, errors };
}
