import { branchColumns } from "../../common/model/shard-plan.ts";
import { type AttentionWeights, type BranchNorms, modelSlices, type NormSlices } from "../../common/model/weights.ts";
import type { Matrix } from "../../kernels/device.ts";
import type { View } from "../../kernels/view.ts";
import { loadArchitecture } from "./architectures/load.ts";
import { summarisedOf, withSummaryRows } from "./architectures/summary-rows.ts";
import { loadGroupedAttention } from "./attention/grouped.ts";
import { loadInputAttention } from "./attention/input.ts";
import { loadLatentAttention } from "./attention/latent.ts";
import { loadTiedAttention } from "./attention/tied.ts";
import { loadVirtualAttention } from "./attention/virtual.ts";
import { type AttentionBranch, inOrder, type LoadContext, type Stage } from "./context.ts";
import { loadExperts } from "./experts.ts";
import { loadMlp } from "./mlp.ts";
import { loadStreamNorm, type StreamNorm } from "./norm.ts";
import { loadLearnedPositions } from "./positions.ts";
import { Rotary } from "./rotary.ts";

/** This rank's share of a decoder-only transformer. */
export interface Decoder {
  /** Takes the batch's tokens through every layer, into `hidden`, which all ranks then hold whole. */
  forward: Stage;
  hidden: View;
  finalNorm: StreamNorm;
  /** This rank's part of the vocabulary. */
  head: Matrix;
}

function loadAttention(context: LoadContext, attention: AttentionWeights, branch: AttentionBranch): Promise<Stage> {
  switch (attention.kind) {
    case "grouped":
      return loadGroupedAttention(context, attention, branch);
    case "input":
      return loadInputAttention(context, attention, branch);
    case "tied":
      return loadTiedAttention(context, attention, branch);
    case "latent":
      return loadLatentAttention(context, attention, branch);
    case "virtual":
      return loadVirtualAttention(context, attention, branch);
    default:
      return loadArchitecture(context, attention, branch);
  }
}

/** Each step leaves a copy of a layer's attention input in its view of `attentionInputs`, if it has one. */
export async function loadDecoder(context: LoadContext, attentionInputs: readonly View[]): Promise<Decoder> {
  const { config, shard, weights, workspace } = context;
  const slices = modelSlices(config, shard);
  const hidden = workspace.floats("hidden", config.hiddenSize);
  const input = context.attentionInput;
  const output = workspace.floats("branch output", config.hiddenSize);
  const columnsByRank = context.shards.map((other) => branchColumns(config.hiddenSize, other));
  const ownOutput = output.columns(columnsByRank[shard.rank].start, columnsByRank[shard.rank].count);
  const combine: Stage = shard.deterministic
    ? (program, { rows }) => program.allGather(rows, columnsByRank, output)
    : (program, { rows }) => program.allReduce(rows, output);

  const norming = async (norm: NormSlices, source: View, target: View): Promise<Stage> => {
    const apply = await loadStreamNorm(context, norm);
    return (program, { rows }) => apply(program, rows, source, target);
  };

  /** Each rank computes part of a branch; the whole joins the residual stream. */
  const residual = async (norms: BranchNorms, branch: Stage): Promise<Stage> =>
    inOrder(
      await norming(norms.input, hidden, input),
      branch,
      combine,
      norms.output && (await norming(norms.output, output, output)),
      (program, { rows }) => program.add(rows, output, hidden),
    );

  // Matrices are loaded in the order of use, so that a step reads memory from end to end.
  const rotaries = new Map<string, Rotary>();
  const layers: Stage[] = [];
  for (const [layer, { attention, attentionNorms, mlp, mlpNorms }] of slices.layers.entries()) {
    const cache = context.cache.layers[layer];
    const rope = JSON.stringify([attention.rope, cache.group]);
    const rotary = rotaries.get(rope) ?? new Rotary(context, attention.rope, cache.group);
    rotaries.set(rope, rotary);
    const branch = { input, output: ownOutput, rotary, cache };
    const attend = await residual(attentionNorms, await loadAttention(context, attention, branch));
    const keepInput: Stage = (program, { rows }) => program.copy(rows, input, attentionInputs[layer]);
    const loading = mlp.kind === "dense" ? loadMlp(context, mlp.slices, branch) : loadExperts(context, mlp, branch);
    layers.push(inOrder(attend, attentionInputs[layer] && keepInput, await residual(mlpNorms, await loading)));
  }
  const head = await weights.matrix(slices.head ?? slices.embedding);
  const embedding = slices.head ? await weights.matrix(slices.embedding) : head;

  const embed: Stage = (program, { rows, tokens }) => {
    program.embed(rows, embedding, shard.vocabulary.start, tokens, config.embeddingScale, hidden);
    program.allReduce(rows, hidden);
  };
  const place = slices.positions && (await loadLearnedPositions(context, slices.positions, hidden));
  const prepare = inOrder(...Array.from(rotaries.values(), (rotary) => rotary.prepare));
  const summarised = summarisedOf(config);
  const body = summarised ? withSummaryRows(context, summarised, hidden, prepare, layers) : inOrder(prepare, ...layers);
  return {
    forward: inOrder(embed, place, body),
    hidden,
    finalNorm: await loadStreamNorm(context, slices.finalNorm),
    head,
  };
}
