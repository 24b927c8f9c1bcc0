import { existsSync, readdirSync } from "node:fs";
import { basename, join } from "node:path";
import { UserError } from "../errors.ts";
import type { Family } from "../families/family.ts";
import { familyOfConfig } from "../families/registry.ts";
import type { ModelConfig } from "../model/config.ts";
import type { Checkpoint } from "./checkpoint.ts";
import { readModelJson } from "./foreign-file.ts";
import { addTensor } from "./placement.ts";
import { readSafetensorsHeader } from "./safetensors-header.ts";
import { isRecord, quoted, Settings } from "./settings.ts";
import type { StoredTensor } from "./tensor.ts";

const SINGLE_FILE = "model.safetensors";
const INDEX_FILE = "model.safetensors.index.json";
const EMBEDDING = "model.embed_tokens.weight";
const HEAD = "lm_head.weight";
/** Older checkpoints saved these buffers, which follow from the config. */
const DERIVED = /\.rotary_emb\.(inv_freq|cos_cached|sin_cached)$/;

export async function readConfigFile(path: string): Promise<Settings> {
  return new Settings(path, await readModelJson(path));
}

export function refuseQuantization(settings: Settings): void {
  if (!settings.has("quantization_config")) return;
  const method = settings.section("quantization_config").text("quant_method", "unnamed");
  throw settings.error(
    `quantization_config (${quoted(method)}) is not supported. Use the unquantised checkpoint or a GGUF file`,
  );
}

/** The files that should hold the folder's weights, whether or not they are there. */
export async function weightFiles(folder: string): Promise<string[]> {
  const single = join(folder, SINGLE_FILE);
  const indexPath = join(folder, INDEX_FILE);
  if (existsSync(single)) return [single];
  if (!existsSync(indexPath)) return [];
  const index = new Settings(indexPath, await readModelJson(indexPath));
  const names = new Set(Object.values(index.checked<object>("weight_map", "an object", isRecord)));
  return [...names].map((name) => {
    if (typeof name === "string" && name === basename(name)) return join(folder, name);
    throw index.error(`weight_map names ${quoted(name)}, which is not a file in the same folder`);
  });
}

function noWeights(folder: string): UserError {
  const pickle = readdirSync(folder).find((name) => /^(pytorch_model|consolidated).*\.(bin|pth?)$/.test(name));
  return new UserError(
    pickle
      ? `${folder} has only PyTorch weights (${pickle}). Convert them to safetensors, or use a GGUF file`
      : `${folder} has no weights: expected ${SINGLE_FILE} or ${INDEX_FILE}`,
  );
}

/** Like transformers, believes the stored tensors over `tie_word_embeddings` when both matrices are there. */
function settleTying(config: ModelConfig, tensors: Map<string, StoredTensor>): ModelConfig {
  const head = tensors.get(HEAD);
  if (!config.tiedEmbeddings || !head) return config;
  if (tensors.has(EMBEDDING)) return { ...config, tiedEmbeddings: false };
  tensors.set(EMBEDDING, head).delete(HEAD);
  return config;
}

async function readStoredTensors(folder: string, { derived }: Family): Promise<Map<string, StoredTensor>> {
  const files = await weightFiles(folder);
  if (files.length === 0) throw noWeights(folder);
  const isDerived = (name: string) => DERIVED.test(name) || (derived?.test(name) ?? false);
  const tensors = new Map<string, StoredTensor>();
  for (const file of files) {
    if (!existsSync(file)) throw new UserError(`${file} is missing, though ${INDEX_FILE} lists it. Download it again`);
    for (const [name, tensor] of readSafetensorsHeader(file, isDerived)) addTensor(tensors, name, tensor);
  }
  return tensors;
}

export async function readFolderCheckpoint(folder: string): Promise<Checkpoint> {
  const settings = await readConfigFile(join(folder, "config.json"));
  const family = familyOfConfig(settings);
  refuseQuantization(settings);
  const stored = await readStoredTensors(folder, family);
  const config = family.fromConfig(settings, (name) => stored.get(name)?.shape);
  const tensors = new Map<string, StoredTensor>();
  for (const named of stored) {
    for (const weight of family.unpack?.(named, config, settings) ?? [named]) addTensor(tensors, ...weight);
  }
  return { path: folder, format: "safetensors", config: settleTying(config, tensors), tensors };
}
