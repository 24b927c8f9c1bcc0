import { isDeepStrictEqual } from "node:util";
import { InvalidRequestError } from "../generation/errors.ts";
import { isJsonObject, type JsonObject } from "./json-body.ts";

/** Fields that would change a result if they were honoured, each with the values that would not. */
type Unsupported = Record<string, readonly unknown[]>;

export const unsupportedInGeneration: Unsupported = {
  // OpenAI's
  suffix: [""],
  // vLLM's
  bad_words: [[]],
  prompt_embeds: [],
  logits_processors: [[]],
  logprob_token_ids: [[]],
  repetition_detection: [],
  kv_transfer_params: [{}],
  vllm_xargs: [{}],
  return_token_offsets: [false],
  return_prompt_text: [false],
  guided_whitespace_pattern: [],
  structural_tag: [],
  guided_grammar: [],
  // llama.cpp's
  grammar: [""],
  json_schema: [],
  n_predict: [],
  repeat_penalty: [1],
  typical_p: [1],
  mirostat: [0],
};

/** Whatever would change how messages become a prompt. */
export const unsupportedWithMessages: Unsupported = {
  functions: [[]],
  documents: [[]],
  chat_template: [],
  add_special_tokens: [false],
};

export const unsupportedInChat: Unsupported = {
  ...unsupportedInGeneration,
  ...unsupportedWithMessages,
  function_call: ["none", "auto"],
  echo: [false],
  modalities: [["text"]],
  audio: [],
  thinking_token_budget: [],
  web_search_options: [],
};

export function refuseUnsupported(body: unknown, unsupported: Unsupported): void {
  const fields: JsonObject = isJsonObject(body) ? body : {};
  for (const name in unsupported) {
    const harmless = unsupported[name];
    if (fields[name] === undefined || harmless.some((value) => isDeepStrictEqual(value, fields[name]))) continue;
    const remedy = harmless.length > 0 ? ` or set it to ${JSON.stringify(harmless[0])}` : "";
    throw new InvalidRequestError(`${name} is not supported. Leave it out${remedy}.`, name);
  }
}
