// A model's tokenizer, chat template and sampling defaults, as the files of a Hugging Face folder.
import { existsSync } from "node:fs";
import { readFile } from "node:fs/promises";
import { join } from "node:path";
import type { Checkpoint } from "../../common/checkpoint/checkpoint.ts";
import { readModelJson } from "../../common/checkpoint/foreign-file.ts";
import { Settings } from "../../common/checkpoint/settings.ts";
import { SAMPLING_KEYS, TEMPLATE_FILES } from "./folder-text.ts";
import { readGgufText } from "./gguf-text.ts";
import { tokenizerJsonOfGguf } from "./gguf-tokenizer-json.ts";

export interface TextFiles {
  files: Map<string, string | Uint8Array>;
  /** What config.json should say of tokens. */
  configKeys: object;
}

const FOLDER_FILES = [
  "tokenizer.json",
  "tokenizer_config.json",
  "special_tokens_map.json",
  "added_tokens.json",
  ...Object.values(TEMPLATE_FILES),
  "generation_config.json",
];

async function ofFolder(folder: string): Promise<TextFiles> {
  const files: TextFiles["files"] = new Map();
  for (const name of FOLDER_FILES) {
    if (existsSync(join(folder, name))) files.set(name, await readFile(join(folder, name)));
  }
  const path = join(folder, "config.json");
  const config = new Settings(path, await readModelJson(path));
  const keys = ["bos_token_id", "eos_token_id", "pad_token_id"].map((key) => [key, config.get(key)]);
  return { files, configKeys: Object.fromEntries(keys) };
}

function ofGguf(path: string): TextFiles {
  const { vocabulary, chatTemplate, toolTemplate, tokenNames, samplingDefaults } = readGgufText(path);
  const pretty = (json: object) => `${JSON.stringify(json, null, 2)}\n`;
  const tokenIds = { bos_token_id: vocabulary.startToken, eos_token_id: [...new Set(vocabulary.endTokens)] };
  const sampling = Object.entries(samplingDefaults).map(([name, value]) => [
    SAMPLING_KEYS[name as keyof typeof SAMPLING_KEYS],
    value,
  ]);
  const tokenizerConfig = {
    tokenizer_class: "PreTrainedTokenizerFast",
    ...Object.fromEntries(Object.entries(tokenNames).filter(([, piece]) => piece)),
    add_bos_token: vocabulary.startToken !== undefined,
    clean_up_tokenization_spaces: false,
  };
  const files = new Map([
    ["tokenizer.json", JSON.stringify(tokenizerJsonOfGguf(path, vocabulary))],
    ["tokenizer_config.json", pretty(tokenizerConfig)],
    ["generation_config.json", pretty({ ...tokenIds, ...Object.fromEntries(sampling) })],
  ]);
  if (chatTemplate) files.set(TEMPLATE_FILES.default, chatTemplate);
  if (toolTemplate) files.set(TEMPLATE_FILES.tool_use, toolTemplate);
  return { files, configKeys: tokenIds };
}

export async function exportText({ format, path }: Pick<Checkpoint, "format" | "path">): Promise<TextFiles> {
  return format === "gguf" ? ofGguf(path) : ofFolder(path);
}
