// DeepSeek's mixture of experts.
import type { Settings } from "../checkpoint/settings.ts";
import { type StoredTensor, storedBytes } from "../checkpoint/tensor.ts";
import type { ExpertMlp, Routing } from "../model/config.ts";
import { WIDEST_MATRIX } from "./decoder.ts";
import type { GgufModel, NamedTensor } from "./family.ts";

const MOST_EXPERTS = 2048;
const GGUF_SCORINGS = [undefined, "softmax", "sigmoid"] as const;

export const EXPERT_MODULES: ReadonlyMap<string, string> = new Map([
  ["blk.N.ffn_gate_inp", "model.layers.N.mlp.gate"],
  ["blk.N.exp_probs_b", "model.layers.N.mlp.gate.e_score_correction_bias"],
  ["blk.N.ffn_gate_exps", "model.layers.N.mlp.experts.gate_proj"],
  ["blk.N.ffn_up_exps", "model.layers.N.mlp.experts.up_proj"],
  ["blk.N.ffn_gate_up_exps", "model.layers.N.mlp.experts.gate_up_proj"],
  ["blk.N.ffn_down_exps", "model.layers.N.mlp.experts.down_proj"],
  ["blk.N.ffn_gate_shexp", "model.layers.N.mlp.shared_experts.gate_proj"],
  ["blk.N.ffn_up_shexp", "model.layers.N.mlp.shared_experts.up_proj"],
  ["blk.N.ffn_down_shexp", "model.layers.N.mlp.shared_experts.down_proj"],
]);

function checkedMlp(settings: Settings, mlp: ExpertMlp): ExpertMlp {
  const { chosen, groups, keptGroups, scoresPerGroup } = mlp.routing;
  const groupSize = mlp.experts / groups;
  if (!Number.isInteger(groupSize) || (groups > 1 && groupSize < scoresPerGroup)) {
    throw settings.error(`${mlp.experts} experts cannot form ${groups} equal groups of at least ${scoresPerGroup}`);
  }
  if (chosen > keptGroups * groupSize) {
    throw settings.error(`a token cannot choose ${chosen} of the ${keptGroups * groupSize} experts in its groups`);
  }
  return mlp;
}

/** With a choice bias (V3) a group ranks by its two best scores, and without (V2) by its best. */
function choosing(choiceBias: boolean): Pick<Routing, "choiceBias" | "scoresPerGroup"> {
  return { choiceBias, scoresPerGroup: choiceBias ? 2 : 1 };
}

export function expertsFromConfig(settings: Settings): ExpertMlp {
  const experts = settings.integer("n_routed_experts", 1, MOST_EXPERTS);
  const expertSize = settings.integer("moe_intermediate_size", 1, WIDEST_MATRIX);
  const method = settings.oneOf("topk_method", ["greedy", "group_limited_greedy", "noaux_tc"]);
  const groups = method === "greedy" ? 1 : settings.integer("n_group", 1, experts);
  return checkedMlp(settings, {
    kind: "experts",
    experts,
    expertSize,
    sharedSize: expertSize * settings.integer("n_shared_experts", 0, MOST_EXPERTS, 0),
    routing: {
      chosen: settings.integer("num_experts_per_tok", 1, experts),
      scoring: settings.oneOf("scoring_func", ["softmax", "sigmoid"]),
      ...choosing(method === "noaux_tc"),
      groups,
      keptGroups: method === "greedy" ? 1 : settings.integer("topk_group", 1, groups),
      normalize: settings.flag("norm_topk_prob", false),
      factor: settings.positive("routed_scaling_factor"),
    },
  });
}

export function expertsFromGguf({ settings, shapeOf }: GgufModel, layer: number): ExpertMlp {
  const experts = settings.integer("expert_count", 1, MOST_EXPERTS);
  const expertSize = settings.integer("expert_feed_forward_length", 1, WIDEST_MATRIX);
  const choiceBias = shapeOf(`blk.${layer}.exp_probs_b.bias`) !== undefined;
  const groups = settings.integer("expert_group_count", 0, experts, 1) || 1;
  const scoring = GGUF_SCORINGS[settings.integer("expert_gating_func", 0, GGUF_SCORINGS.length - 1, 0)];
  return checkedMlp(settings, {
    kind: "experts",
    experts,
    expertSize,
    sharedSize: expertSize * settings.integer("expert_shared_count", 0, MOST_EXPERTS, 0),
    routing: {
      chosen: settings.integer("expert_used_count", 1, experts),
      scoring: scoring ?? (choiceBias ? "sigmoid" : "softmax"),
      ...choosing(choiceBias),
      groups,
      keptGroups: groups > 1 ? settings.integer("expert_group_used_count", 1, groups) : 1,
      normalize: settings.flag("expert_weights_norm", false),
      factor: settings.positiveIfSet("expert_weights_scale") ?? 1,
    },
  });
}

/** Splits [experts, outputs, inputs] into a matrix for each expert. A fused one holds the gate and then the up rows. */
export function unstackExperts([name, tensor]: NamedTensor): NamedTensor[] | undefined {
  const [, prefix, projection] = /^(.*\.experts)\.(gate|up|gate_up|down)_proj(\.weight)?$/.exec(name) ?? [];
  if (!prefix || tensor.shape.length !== 3 || tensor.shape[0] > MOST_EXPERTS) return undefined;
  const [experts, outputs, inputs] = tensor.shape;
  const parts = projection.split("_");
  const rows = outputs / parts.length;
  return Array.from({ length: experts * parts.length }, (_, index) => {
    const offset = tensor.offset + storedBytes(tensor.type, index * rows * inputs);
    const matrix: StoredTensor = { ...tensor, shape: [rows, inputs], offset };
    return [`${prefix}.${Math.floor(index / parts.length)}.${parts[index % parts.length]}_proj.weight`, matrix];
  });
}
