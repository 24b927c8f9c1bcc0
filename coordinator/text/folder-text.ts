import { existsSync } from "node:fs";
import { join } from "node:path";
import { readModelJson } from "../../common/checkpoint/foreign-file.ts";
import { isRecord, Settings } from "../../common/checkpoint/settings.ts";
import { UserError } from "../../common/errors.ts";
import { readTextFile } from "../../common/text-file.ts";
import { readSamplingDefaults } from "./sampling-defaults.ts";
import { TOKEN_NAMES } from "./text-model.ts";
import { readTokenizerJson } from "./tokenizer-json.ts";
import type { TextSource } from "./vocabulary.ts";

export const TEMPLATE_FILES = { default: "chat_template.jinja", tool_use: "additional_chat_templates/tool_use.jinja" };

export const SAMPLING_KEYS = {
  temperature: "temperature",
  topK: "top_k",
  topP: "top_p",
  minP: "min_p",
  repetitionPenalty: "repetition_penalty",
};

async function readOptional(folder: string, name: string): Promise<Settings> {
  const path = join(folder, name);
  return new Settings(path, existsSync(path) ? await readModelJson(path) : {});
}

/** Each is written as a string, or as an object with the string in `content`. */
function readTokenNames(config: Settings, olderMap: Settings): Record<string, string> {
  const names: Record<string, string> = {};
  for (const name of TOKEN_NAMES) {
    const source = [config, olderMap].find((settings) => settings.has(name));
    if (source) names[name] = isRecord(source.get(name)) ? source.section(name).text("content") : source.text(name);
  }
  return names;
}

function readEndIds(settings: Settings): number[] {
  const fits = (value: unknown) => [value].flat().every(Number.isInteger);
  return [settings.checked<number | number[]>("eos_token_id", "a token id or a list of them", fits, [])].flat();
}

async function readChatTemplate(
  folder: string,
  config: Settings,
  name: keyof typeof TEMPLATE_FILES,
): Promise<string | undefined> {
  const path = join(folder, TEMPLATE_FILES[name]);
  if (existsSync(path)) return readTextFile(path);
  const named = config.get("chat_template");
  if (!Array.isArray(named)) return (name === "default" && config.text("chat_template", "")) || undefined;
  const entry = named.find((candidate) => candidate?.name === name);
  return entry && new Settings(config.file, entry, "chat_template.").text("template");
}

function findTokenizerJson(folder: string): string {
  const path = join(folder, "tokenizer.json");
  if (existsSync(path)) return path;
  throw new UserError(
    `${folder} has no tokenizer.json. Copy it from the model's repository, or write one with transformers: ` +
      "AutoTokenizer.from_pretrained(folder).save_pretrained(folder)",
  );
}

export async function readFolderText(folder: string): Promise<TextSource> {
  const [config, olderMap, generation, model] = await Promise.all(
    ["tokenizer_config.json", "special_tokens_map.json", "generation_config.json", "config.json"].map((name) =>
      readOptional(folder, name),
    ),
  );
  const { framing, ...tokens } = await readTokenizerJson(findTokenizerJson(folder), config);
  const tokenNames = readTokenNames(config, olderMap);
  const idOf = (piece: string | undefined) => (piece ? tokens.pieces.indexOf(piece) : -1);
  const endTokens = [
    ...readEndIds(generation.has("eos_token_id") ? generation : model),
    idOf(tokenNames.eos_token),
  ].filter((token) => token >= 0);

  const bos = idOf(tokenNames.bos_token);
  const framedStart = (await framing()).find((token) => token === bos || !endTokens.includes(token));
  const startToken = framedStart ?? (config.flag("add_bos_token", false) && bos >= 0 ? bos : undefined);
  return {
    vocabulary: { ...tokens, startToken, endTokens },
    chatTemplate: await readChatTemplate(folder, config, "default"),
    toolTemplate: await readChatTemplate(folder, config, "tool_use"),
    tokenNames,
    samplingDefaults: readSamplingDefaults(generation, SAMPLING_KEYS),
  };
}
