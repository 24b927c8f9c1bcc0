import type { DenseMlp, ExpertMlp, ModelConfig } from "./config.ts";
import { alignedPart, type Shard } from "./shard-plan.ts";
import { closingSlices, type LinearSlices, splitByOutputs, unsplit, vector, type WeightSlice } from "./slices.ts";

export interface MlpSlices {
  gate: LinearSlices;
  up: LinearSlices;
  down: LinearSlices;
}

export type DenseSlices = Omit<MlpSlices, "gate"> & { gate?: LinearSlices };

export interface ExpertSlices {
  router: LinearSlices;
  choiceBias?: WeightSlice;
  experts: MlpSlices[];
  shared?: MlpSlices;
}

export function mlpSlices(
  { hiddenSize }: ModelConfig,
  shard: Shard,
  prefix: string,
  size: number,
  biased: boolean,
): MlpSlices {
  const own = alignedPart(size, shard.rankCount, shard.rank);
  return {
    gate: splitByOutputs(`${prefix}.gate_proj`, [size, hiddenSize], own, biased),
    up: splitByOutputs(`${prefix}.up_proj`, [size, hiddenSize], own, biased),
    down: closingSlices(shard, `${prefix}.down_proj`, [hiddenSize, size], own, biased),
  };
}

export function denseSlices(config: ModelConfig, shard: Shard, prefix: string, mlp: DenseMlp): DenseSlices {
  const slices = mlpSlices(config, shard, prefix, mlp.size, mlp.bias);
  return mlp.ungated ? { ...slices, gate: undefined } : slices;
}

/** Every rank has a slice of every expert, so they stay evenly loaded whichever are chosen. */
export function expertSlices(config: ModelConfig, shard: Shard, prefix: string, mlp: ExpertMlp): ExpertSlices {
  return {
    router: unsplit(`${prefix}.gate`, [mlp.experts, config.hiddenSize], false),
    choiceBias: mlp.routing.choiceBias ? vector(`${prefix}.gate.e_score_correction_bias`, mlp.experts) : undefined,
    experts: Array.from({ length: mlp.experts }, (_, expert) =>
      mlpSlices(config, shard, `${prefix}.experts.${expert}`, mlp.expertSize, false),
    ),
    shared:
      mlp.sharedSize > 0 ? mlpSlices(config, shard, `${prefix}.shared_experts`, mlp.sharedSize, false) : undefined,
  };
}
