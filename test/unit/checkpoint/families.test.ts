import { join } from "node:path";
import { describe, expect, test } from "vitest";
import { openCheckpoint, openDescription } from "../../../common/checkpoint/open.ts";
import type { ModelConfig } from "../../../common/model/config.ts";
import {
  copyOfFixture,
  editSafetensors,
  fixtureJson,
  fixturePath,
  patchJson,
  refusal,
  scratchFile,
} from "../../support/checkpoint-files.ts";

const configOf = (fixture: string) => fixtureJson(`${fixture}/config.json`);
const windowsOf = ({ layers }: ModelConfig) => layers.map(({ attention }) => attention.window ?? 0);

async function configAlone(fixture: string, changes: object = {}): Promise<ModelConfig> {
  const path = scratchFile("config.json", JSON.stringify({ ...configOf(fixture), ...changes }));
  return (await openDescription(path)).config;
}

const changed = (fixture: string, changes: object) =>
  openCheckpoint(patchJson(copyOfFixture(fixture), "config.json", changes));

test.each<[string, object, number[]]>([
  ["mistral", { sliding_window: null }, [0, 0]],
  ["mistral", { sliding_window: 1024 }, [0, 0]],
  ["mistral", { sliding_window: undefined, max_position_embeddings: 8192 }, [4096, 4096]],
  ["mistral", { layer_types: ["full_attention", "sliding_attention"] }, [0, 19]],
  ["qwen2", { layer_types: undefined }, [0, 23]],
  ["qwen2", { use_sliding_window: false }, [0, 0]],
  ["gemma3", { layer_types: undefined }, [13, 13, 13, 13, 13, 0, 13]],
])("%s with %j has windows %j", async (family, changes, windows) => {
  expect(windowsOf(await configAlone(`families/${family}`, changes))).toEqual(windows);
});

test("YaRN stretches the context, as vLLM has it", async () => {
  expect((await configAlone("families/qwen3", { max_position_embeddings: 256 })).contextLength).toBe(1024);
});

test("a multimodal Gemma opens under transformers' newer tensor names too", async () => {
  const folder = copyOfFixture("families/gemma3-multimodal");
  const original = [...(await openCheckpoint(folder)).tensors.keys()];
  editSafetensors(join(folder, "model.safetensors"), (table) => {
    for (const name of Object.keys(table).filter((key) => key !== "__metadata__")) {
      table[`model.${name.replace("language_model.model", "language_model")}`] = table[name];
      delete table[name];
    }
  });
  expect([...(await openCheckpoint(folder)).tensors.keys()]).toEqual(original);
});

test("DeepSeek's experts come every moe_layer_freq layers after the dense ones", async () => {
  const { layers } = await configAlone("families/deepseek-v3", { num_hidden_layers: 5, moe_layer_freq: 2 });
  expect(layers.map(({ mlp }) => mlp.kind)).toEqual(["dense", "dense", "experts", "dense", "experts"]);
});

describe("the GLA authors' checkpoints", () => {
  test("take the head size from the weights, since head_dim was overwritten", async () => {
    const { config } = await openCheckpoint(fixturePath("variants/gta-authors"));
    expect(config).toMatchObject({ family: "gta", cacheHeads: 4 });
    expect(config.layers[0].attention).toMatchObject({ kind: "tied", headSize: 12 });
  });

  test("divide the hidden size when a lone config's head_dim is the rotary width", async () => {
    expect((await configAlone("variants/gta-authors")).layers[0].attention).toMatchObject({ headSize: 48 / 8 });
  });

  test.each([
    ["gla", { rope_dim: 4 }],
    ["gta", { qk_rope_dim: 4 }],
  ])("are told apart by their tensors when the config has both keys: %s", async (family, changes) => {
    expect((await changed(`variants/${family}-authors`, changes)).config.family).toBe(family);
  });
});

test.each<[RegExp, string, object]>([
  [/layer_types must be a list of 2/, "families/qwen2", { layer_types: ["linear_attention", "full_attention"] }],
  [/only in Gemma 3/, "families/qwen3", { rope_parameters: { full_attention: { rope_theta: 5 } } }],
  [/q_proj.weight" has shape/, "families/qwen3", { head_dim: 32 }],
  [/final_logit_softcapping 30/, "families/gemma3", { final_logit_softcapping: 30 }],
  [/attn_logit_softcapping 50/, "families/gemma3", { attn_logit_softcapping: 50 }],
  [/hidden_activation "gelu"/, "families/gemma3", { hidden_activation: "gelu" }],
  [/use_bidirectional_attention/, "families/gemma3", { use_bidirectional_attention: true }],
  [/must hold full_attention/, "families/gemma3", { rope_parameters: { rope_type: "default" } }],
  [/rms_norm_eps 0.00001/, "families/deepseek-v3", { rms_norm_eps: 1e-5 }],
  [/scoring_func must be one of/, "families/deepseek-v3", { scoring_func: "sqrtsoftplus" }],
  [/topk_method must be one of/, "families/deepseek-v3", { topk_method: "gready" }],
  [/12 experts cannot form 5 equal groups/, "families/deepseek-v3", { n_group: 5 }],
  [/cannot choose 7 of the 6 experts/, "families/deepseek-v3", { num_experts_per_tok: 7 }],
  [/"model.layers.2.* does not use/, "families/deepseek-v3", { num_nextn_predict_layers: 0 }],
  [/missing tensor ".*q_proj.weight"/, "families/deepseek-v3", { q_lora_rank: null }],
  [/missing tensor ".*experts.8.gate_proj/, "families/deepseek-v3-halves", { n_routed_experts: 12 }],
  [/norm_topk_prob with a routed_scaling_factor/, "families/deepseek-v2", { norm_topk_prob: true }],
  [/rope_dim 16 is wider than a head of 12/, "variants/gta-authors", { rope_dim: 16 }],
  [/GLA's 2 latent heads/, "variants/gla-authors", { num_attention_heads: 3, num_key_value_heads: 3 }],
  [/headshard_format 2 is newer/, "variants/gla", { headshard_format: 2, attention: "new" }],
  [/headshard_format is missing/, "variants/gla", { headshard_format: undefined }],
  [/attention must be an object, or a list of 3/, "variants/mea", { attention: [{}] }],
])("refused with %s", async (message, fixture, changes) => {
  expect(await refusal(changed(fixture, changes))).toMatch(message);
});

test.each<[RegExp, string, object]>([
  [/attention.kind must be one of/, "gla", { kind: "linear" }],
  [/attention.scale is missing/, "gla", { scale: undefined }],
  [/rope_frequencies must be/, "gla", { rope_frequencies: [[1], [1]] }],
  [/rope_frequencies must be/, "gla-private", { rope_frequencies: [[1], [1, 1]] }],
  [/rope_frequencies must be/, "gla-private", { rope_frequencies: [[1]] }],
  [/rope_frequencies must be/, "gta", { rope_frequencies: [] }],
  [/rotate 18 channels, but a tied head has head_dim 16/, "gta", { rope_frequencies: Array(9).fill(1) }],
  [/rotate 2 channels, but a virtual head/, "mea", { rope_frequencies: [1] }],
  [/query_latent_dim 47 cannot be sliced/, "gla-q", { query_latent_dim: 47 }],
  [/query_latent_dim is missing/, "gla-q", { query_latent_dim: undefined }],
  [/W_dKV.weight" has shape/, "mla", { latent_dim: 8 }],
])("Headshard attention is refused with %s", async (message, variant, changes) => {
  const [attention] = [configOf(`variants/${variant}`).attention].flat();
  expect(await refusal(changed(`variants/${variant}`, { attention: { ...attention, ...changes } }))).toMatch(message);
});
