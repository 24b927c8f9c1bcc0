import { modelSlices, type WeightSlice } from "../../common/model/weights.ts";
import type { Matrix } from "../../kernels/device.ts";
import type { View } from "../../kernels/view.ts";
import type { LoadContext, Stage } from "./context.ts";
import { loadGroupedAttention } from "./grouped-attention.ts";
import { loadMlp } from "./mlp.ts";
import { Rotary } from "./rotary.ts";

/** This rank's share of a decoder-only transformer. */
export interface Decoder {
  /** Takes the batch's tokens through every layer, into `hidden`, which all ranks then hold whole. */
  forward: Stage;
  hidden: View;
  finalNorm: View;
  /** This rank's part of the vocabulary. */
  head: Matrix;
}

export async function loadDecoder(context: LoadContext): Promise<Decoder> {
  const { config, shard, weights, workspace } = context;
  const slices = modelSlices(config, shard);
  const hidden = workspace.floats("hidden", config.hiddenSize);
  const input = workspace.floats("branch input", config.hiddenSize);
  const output = workspace.floats("branch output", config.hiddenSize);
  const rotary = new Rotary(context, config.rope);

  /** Each rank computes part of a branch; their sum joins the residual stream. */
  async function residual(norm: WeightSlice, branch: Stage): Promise<Stage> {
    const gain = await weights.vector(norm);
    return (program, batch) => {
      program.rmsNorm(batch.rows, hidden, gain, config.normEpsilon, input);
      branch(program, batch);
      program.allReduce(batch.rows, output);
      program.add(batch.rows, output, hidden);
    };
  }

  // Matrices are loaded in the order of use, so that a step reads memory from end to end.
  const stages: Stage[] = [];
  for (const [layer, { attention, attentionNorm, mlp, mlpNorm }] of slices.layers.entries()) {
    const site = { layer, rotary, input, output };
    stages.push(await residual(attentionNorm, await loadGroupedAttention(context, attention, site)));
    stages.push(await residual(mlpNorm, await loadMlp(context, mlp, input, output)));
  }
  const head = await weights.matrix(slices.head ?? slices.embedding);
  const embedding = slices.head ? await weights.matrix(slices.embedding) : head;

  const forward: Stage = (program, batch) => {
    program.embed(batch.rows, embedding, shard.vocabulary.start, batch.tokens, hidden);
    program.allReduce(batch.rows, hidden);
    rotary.prepare(program, batch);
    for (const stage of stages) stage(program, batch);
  };
  return { forward, hidden, finalNorm: await weights.vector(slices.finalNorm), head };
}
