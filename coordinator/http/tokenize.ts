import type { FastifyInstance } from "fastify";
import { z } from "zod";
import { InvalidRequestError } from "../generation/errors.ts";
import { detokenize, tokenize } from "../generation/prompt.ts";
import type { TextInput } from "../generation/request.ts";
import { checkModelName, type ServedModel } from "../generation/served-model.ts";
import { TOKEN_NAMES } from "../text/text-model.ts";
import { tokenList } from "./fields.ts";
import { readFields } from "./json-body.ts";
import { readChat } from "./messages.ts";
import { refuseUnsupported, unsupportedWithMessages } from "./unsupported.ts";

const tokenizeFields = z.object({
  model: z.string().optional(),
  prompt: z.string().optional(),
  messages: z.unknown().optional(),
  add_special_tokens: z.boolean().default(true),
});

const detokenizeFields = z.object({
  model: z.string().optional(),
  tokens: tokenList,
  skip_special_tokens: z.boolean().default(false),
});

export function addTokenizerRoutes(app: FastifyInstance, model: ServedModel): void {
  app.post("/tokenize", async ({ body }) => {
    const fields = readFields(tokenizeFields, body);
    checkModelName(model, fields.model);
    const tokens = await tokenize(model, readInput(model, fields, body));
    return { count: tokens.length, max_model_len: model.engine.maxModelLen, tokens };
  });

  app.post("/detokenize", async ({ body }) => {
    const fields = readFields(detokenizeFields, body);
    checkModelName(model, fields.model);
    return { prompt: detokenize(model, fields.tokens, fields.skip_special_tokens) };
  });

  app.get("/tokenizer_info", async () => {
    const { tokenNames, chatTemplate } = model.text;
    return {
      ...Object.fromEntries(TOKEN_NAMES.map((name) => [name, tokenNames[name] || null])),
      chat_template: chatTemplate ?? null,
      model_max_length: model.engine.maxModelLen,
    };
  });
}

function readInput(model: ServedModel, fields: z.output<typeof tokenizeFields>, body: unknown): TextInput {
  const { prompt, messages } = fields;
  if ((prompt === undefined) === (messages === undefined)) {
    throw new InvalidRequestError("Give exactly one of prompt and messages.", "prompt");
  }
  if (prompt !== undefined) return { kind: "text", text: prompt, addSpecialTokens: fields.add_special_tokens };
  refuseUnsupported(body, unsupportedWithMessages);
  return readChat(model, body);
}
