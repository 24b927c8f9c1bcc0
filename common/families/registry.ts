import { quoted, type Settings } from "../checkpoint/settings.ts";
import { deepseekV2, deepseekV3 } from "./deepseek.ts";
import type { Family, GgufFamily } from "./family.ts";
import { gemma3, gemma3Multimodal } from "./gemma3.ts";
import { glaGta } from "./gla-gta.ts";
import { gpt2 } from "./gpt2.ts";
import { headshard } from "./headshard.ts";
import { llama } from "./llama.ts";
import { mistral } from "./mistral.ts";
import { qwen2, qwen3 } from "./qwen.ts";

/** The first that fits is taken. */
const FAMILIES: Family[] = [
  glaGta,
  llama,
  mistral,
  qwen2,
  qwen3,
  gemma3,
  gemma3Multimodal,
  deepseekV2,
  deepseekV3,
  gpt2,
  headshard,
];

function find<T>(settings: Settings, key: string, candidates: T[], nameOf: (candidate: T) => string): T {
  const name = settings.text(key);
  const found = candidates.find((candidate) => nameOf(candidate) === name);
  if (found) return found;
  const supported = [...new Set(candidates.map(nameOf))].join(", ");
  throw settings.error(`unsupported architecture ${quoted(name)}. Supported: ${supported}`);
}

export function familyOfConfig(settings: Settings): Family {
  const candidates = FAMILIES.filter((family) => family.recognizes?.(settings) ?? true);
  return find(settings, "model_type", candidates, (family) => family.modelType);
}

export function familyOfGguf(metadata: Settings): GgufFamily {
  const readers = FAMILIES.flatMap(({ gguf }) => gguf ?? []);
  return find(metadata, "general.architecture", readers, ({ architecture }) => architecture);
}
