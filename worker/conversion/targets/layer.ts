import type { AttentionConfig } from "../../../common/model/config.ts";
import { Dense } from "../dense.ts";
import type { Heads } from "../heads.ts";

/** A tensor as blocks of rows. A vector's blocks are runs of its values. */
export interface NewTensor {
  /** After the layer's attention prefix. */
  name: string;
  shape: number[];
  blocks: Dense[];
}

/** One layer's attention, as docs/checkpoint-format.md lays it out. */
export interface ConvertedLayer {
  attention: AttentionConfig;
  tensors: NewTensor[];
}

/** A weight and, if `bias` is given, its bias. */
export function linearTensors(name: string, blocks: Dense[], bias?: Dense[]): NewTensor[] {
  const rows = blocks.reduce((total, block) => total + block.rows, 0);
  const weight = { name: `${name}.weight`, shape: [rows, blocks[0].columns], blocks };
  return bias ? [weight, { name: `${name}.bias`, shape: [rows], blocks: bias }] : [weight];
}

/** From projections whose last column is the bias. */
export function projectionTensors(name: string, projections: Dense[], biased: boolean): NewTensor[] {
  const inputs = projections[0].columns - 1;
  const columns = (start: number, count: number) => projections.map((rows) => rows.columnRange(start, count));
  return linearTensors(name, columns(0, inputs), biased ? columns(inputs, 1) : undefined);
}

export function outputTensors({ attention, outputs, outputBias }: Heads): NewTensor[] {
  return linearTensors("o_proj", [Dense.stack(outputs).transposed()], attention.outputBias ? [outputBias] : undefined);
}
