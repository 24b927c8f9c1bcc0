import { quoted, type Settings } from "../checkpoint/settings.ts";
import type { Family } from "./family.ts";
import { llama } from "./llama.ts";

const FAMILIES: Family[] = [llama];

function findFamily(settings: Settings, key: string, nameOf: (family: Family) => string): Family {
  const name = settings.text(key);
  const family = FAMILIES.find((candidate) => nameOf(candidate) === name);
  if (family) return family;
  throw settings.error(`unsupported architecture ${quoted(name)}. Supported: ${FAMILIES.map(nameOf).join(", ")}`);
}

export function familyOfConfig(settings: Settings): Family {
  return findFamily(settings, "model_type", (family) => family.modelType);
}

export function familyOfGguf(metadata: Settings): Family {
  return findFamily(metadata, "general.architecture", (family) => family.ggufArchitecture);
}
