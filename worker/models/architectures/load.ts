import type { ArchitectureWeights } from "../../../common/model/architectures/weights.ts";
import type { AttentionBranch, LoadContext, Stage } from "../context.ts";
import { loadDeltaNet } from "./delta-net.ts";
import { loadSummarisedAttention } from "./hasa.ts";
import { loadEvictingAttention } from "./lte.ts";
import { loadNativeSparseAttention } from "./nsa.ts";
import type { Tally } from "./tally.ts";
import { loadThresholdedAttention } from "./tda.ts";

export function loadArchitecture(
  context: LoadContext,
  attention: ArchitectureWeights,
  branch: AttentionBranch,
): Promise<Stage> {
  const tally = context.tally as Tally;
  switch (attention.kind) {
    case "native_sparse":
      return loadNativeSparseAttention(context, attention, branch, tally);
    case "evicting":
      return loadEvictingAttention(context, attention, branch, tally);
    case "delta_net":
      return loadDeltaNet(context, attention, branch);
    case "thresholded":
      return loadThresholdedAttention(context, attention, branch, tally);
    case "summarised":
      return loadSummarisedAttention(context, attention, branch, tally);
  }
}
