import type { GroupedAttention } from "../../common/model/config.ts";
import type { Arithmetic } from "./arithmetic.ts";
import { Dense } from "./dense.ts";
import { readTensor, type Source } from "./source.ts";

/**
 * One source layer's attention, head by head. A projection is [head size, hidden size + 1]: its last column is the
 * bias, which so follows the weights through every step. RoPE pairs are half a head apart.
 */
export interface Heads {
  attention: GroupedAttention;
  queries: Dense[];
  keys: Dense[];
  values: Dense[];
  /** Each query head's columns of the output projection, as [head size, hidden size]. */
  outputs: Dense[];
  /** One row. */
  outputBias: Dense;
}

export const attentionPrefix = (layer: number) => `model.layers.${layer}.self_attn.`;

export function cacheHeadOf({ queries, keys }: Heads, queryHead: number): number {
  return Math.floor((queryHead * keys.length) / queries.length);
}

/** A complex number for each RoPE pair. */
export type PairFactors = [real: number, imaginary: number][];

/** Multiplies each pair by its factor, which commutes with RoPE. */
export function turnPairs(head: Dense, factors: PairFactors): Dense {
  const pairs = head.rows / 2;
  const turned = (sign: number, offset: number) =>
    factors.map(([real, imaginary], pair) =>
      Dense.sum([head.rowRange(pair + offset, 1), head.rowRange(pair + pairs - offset, 1)], [real, sign * imaginary]),
    );
  return Dense.stack([...turned(-1, 0), ...turned(1, pairs)]);
}

export async function readHeads(arithmetic: Arithmetic, { config, tensors }: Source, layer: number): Promise<Heads> {
  const { attention } = config.layers[layer];
  const { rope } = attention;
  const { hiddenSize, queryHeads, cacheHeads } = config;
  const read = (name: string, absentSize = 0) => {
    const tensor = tensors.get(attentionPrefix(layer) + name);
    return tensor ? readTensor(arithmetic, tensor) : new Dense(1, absentSize);
  };
  const projection = async (name: string, heads: number) => {
    const weight = await read(`${name}.weight`);
    const bias = await read(`${name}.bias`, weight.rows);
    const joined = new Dense(weight.rows, hiddenSize + 1);
    for (let row = 0; row < weight.rows; row++) {
      joined.values.set(weight.rowRange(row, 1).values, row * joined.columns);
      joined.values[row * joined.columns + hiddenSize] = bias.values[row];
    }
    return joined.split(heads);
  };
  const evensThenOdds = [0, 1].flatMap((side) => rope.frequencies[0].map((_, pair) => 2 * pair + side));
  const inHalves = (head: Dense) => (rope.pairing === "halves" ? head : head.pickRows(evensThenOdds));
  return {
    attention: {
      ...attention,
      // The amplitude multiplies all of each query and key, and so the logits by its square.
      scale: attention.scale * rope.amplitude ** 2,
      rope: { frequencies: rope.frequencies, pairing: "halves", amplitude: 1 },
    },
    queries: (await projection("q_proj", queryHeads)).map(inHalves),
    keys: (await projection("k_proj", cacheHeads)).map(inHalves),
    values: await projection("v_proj", cacheHeads),
    outputs: (await read("o_proj.weight")).transposed().split(queryHeads),
    outputBias: await read("o_proj.bias", hiddenSize),
  };
}
