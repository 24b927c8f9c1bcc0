// The 433M models of "Hardware-Efficient Attention for Fast Decoding": two layers, half as wide, with random weights.
import { mkdir, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { Settings } from "../../../common/checkpoint/settings.ts";
import { headshard } from "../../../common/families/headshard.ts";
import { planShards } from "../../../common/model/shard-plan.ts";
import { listSlices } from "../../../common/model/slices.ts";
import { modelSlices } from "../../../common/model/weights.ts";
import { Dense } from "../../../worker/conversion/dense.ts";
import { SafetensorsWriter } from "../../../worker/conversion/safetensors-writer.ts";

export const VOCABULARY_SIZE = 512;
const HEAD = 32;
const ROTARY = HEAD / 2;

const frequencies = (width: number) => Array.from({ length: width / 2 }, (_, pair) => 10_000 ** ((-2 * pair) / width));

const grouped = { kind: "grouped", head_dim: HEAD, scale: HEAD ** -0.5, rope_frequencies: frequencies(HEAD) };
const tied = { ...grouped, kind: "tied", rope_frequencies: frequencies(ROTARY), rotary_bias: true };
const latent = (width: number) => ({
  kind: "latent",
  latent_dim: width,
  unrotated_dim: HEAD,
  value_dim: HEAD,
  latent_norm: true,
  query_latent_dim: 8 * HEAD,
  bias: true,
  scale: (HEAD + ROTARY) ** -0.5,
  rope_frequencies: frequencies(ROTARY),
});

/** The MLP's width evens out the parameter counts. */
export const MODELS = {
  "GQA-4": { num_key_value_heads: 4, intermediate_size: 1624, attention: grouped },
  "GTA-4": { num_key_value_heads: 4, intermediate_size: 1660, attention: tied },
  "GLA-2": { num_key_value_heads: 2, intermediate_size: 1576, attention: latent(2 * HEAD) },
  MLA: { num_key_value_heads: 1, intermediate_size: 1531, attention: latent(4 * HEAD) },
};

export type ModelName = keyof typeof MODELS;

/** Every token is whole text, so each arrives in an event of its own. */
const TOKENIZER = {
  model: {
    type: "BPE",
    vocab: Object.fromEntries(Array.from({ length: VOCABULARY_SIZE }, (_, id) => [`t${id}`, id])),
    merges: [],
  },
  decoder: { type: "ByteLevel", add_prefix_space: false, trim_offsets: false },
};

/** Matrices keep their input's variance, gains are 1 and biases 0. */
function randomTensor(name: string, shape: number[]): Dense {
  if (shape.length === 1) return Dense.of(1, shape[0], () => (name.endsWith(".bias") ? 0 : 1));
  const range = Math.sqrt(12 / shape[1]);
  return Dense.of(shape[0], shape[1], () => (Math.random() - 0.5) * range);
}

/** Returns the number of parameters. */
export async function writeModel(folder: string, name: ModelName, contextLength: number): Promise<number> {
  const keys = {
    model_type: "headshard",
    headshard_format: 1,
    vocab_size: VOCABULARY_SIZE,
    hidden_size: 16 * HEAD,
    num_hidden_layers: 2,
    num_attention_heads: 16,
    max_position_embeddings: contextLength,
    ...MODELS[name],
  };
  await mkdir(folder);
  await writeFile(join(folder, "config.json"), JSON.stringify(keys));
  await writeFile(join(folder, "tokenizer.json"), JSON.stringify(TOKENIZER));
  const config = headshard.fromConfig(new Settings(name, keys), () => undefined);
  const slices = listSlices(modelSlices(config, planShards(config, 1)[0]));
  const shapes = new Map(slices.map((slice) => [slice.name, slice.shape]));
  await SafetensorsWriter.write(join(folder, "model.safetensors"), shapes.size, async (writer) => {
    for (const [tensor, shape] of shapes) await writer.add(tensor, "BF16", shape, [randomTensor(tensor, shape)]);
  });
  return [...shapes.values()].reduce((total, [rows, columns = 1]) => total + rows * columns, 0);
}
