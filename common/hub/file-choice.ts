import { basename } from "node:path";
import { UserError } from "../errors.ts";

export const CONFIG = "config.json";
export const SHARD_INDEX = "model.safetensors.index.json";
export const SINGLE_WEIGHTS = "model.safetensors";

const TEXT_FILES = [
  "generation_config.json",
  "tokenizer.json",
  "tokenizer_config.json",
  "special_tokens_map.json",
  "added_tokens.json",
  "chat_template.jinja",
  "chat_template.json",
  "additional_chat_templates/tool_use.jinja",
];

/** Types that the kernels read, in the order taken when the user names none. */
const PREFERRED_QUANTS = ["Q4_K_M", "Q4_0", "Q4_1", "Q5_K_M", "Q6_K", "Q5_0", "Q5_1", "Q8_0", "BF16", "F16", "F32"];

const GGUF_ENDING = /(-\d{5}-of-\d{5})?\.gguf$/i;
const stemOf = (name: string) => name.replace(GGUF_ENDING, "");

/** The files of a Transformers repository that are needed besides its weights. */
export function descriptiveFiles(names: string[]): string[] {
  const tokenizer = names.includes("tokenizer.json") ? [] : ["tokenizer.model"];
  return [CONFIG, ...TEXT_FILES, ...tokenizer].filter((name) => names.includes(name));
}

export function hasSafetensors(names: string[]): boolean {
  return names.includes(CONFIG) && (names.includes(SINGLE_WEIGHTS) || names.includes(SHARD_INDEX));
}

/** The parts of one GGUF model, in order. `quant` is a tag that ends its name, or the whole name. */
export function chooseGguf(repository: string, names: string[], quant?: string): string[] {
  const files = names.filter((name) => GGUF_ENDING.test(name) && !/mmproj/i.test(basename(name))).sort();
  if (files.length === 0) {
    throw new UserError(`${repository} holds no GGUF file${quant ? "" : `, nor ${CONFIG} with safetensors weights`}`);
  }
  const models = [...new Set(files.map(stemOf))];
  const tagged = (tag: string) =>
    models.filter(
      (model) => model.toUpperCase().endsWith(tag.toUpperCase()) && /(^|[-._/])$/.test(model.slice(0, -tag.length)),
    );
  const named = (name: string) => (models.includes(name) ? [name] : tagged(name));
  const preferred = () => PREFERRED_QUANTS.map(tagged).find((found) => found.length > 0) ?? models;
  const matches = quant ? named(stemOf(quant)) : preferred();
  if (matches.length !== 1) {
    const problem = matches.length === 0 ? `has no ${quant} file` : "has several GGUF files";
    const choices = (matches.length === 0 ? models : matches).join(", ");
    throw new UserError(`${repository} ${problem}; write ${repository}:NAME with one of these, or its end: ${choices}`);
  }
  // Some repositories hold a model both whole and in parts.
  const parts = files.filter((name) => stemOf(name) === matches[0]);
  return parts.includes(`${matches[0]}.gguf`) ? [`${matches[0]}.gguf`] : parts;
}
