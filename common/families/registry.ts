import { quoted, type Settings } from "../checkpoint/settings.ts";
import type { Family, GgufFamily } from "./family.ts";
import { headshard } from "./headshard.ts";
import { llama } from "./llama.ts";

const FAMILIES: Family[] = [llama, headshard];

function find<T>(settings: Settings, key: string, candidates: T[], nameOf: (candidate: T) => string): T {
  const name = settings.text(key);
  const found = candidates.find((candidate) => nameOf(candidate) === name);
  if (found) return found;
  throw settings.error(`unsupported architecture ${quoted(name)}. Supported: ${candidates.map(nameOf).join(", ")}`);
}

export function familyOfConfig(settings: Settings): Family {
  return find(settings, "model_type", FAMILIES, (family) => family.modelType);
}

export function familyOfGguf(metadata: Settings): GgufFamily {
  const readers = FAMILIES.flatMap(({ gguf }) => gguf ?? []);
  return find(metadata, "general.architecture", readers, ({ architecture }) => architecture);
}
