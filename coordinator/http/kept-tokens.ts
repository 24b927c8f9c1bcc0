import { z } from "zod";
import type { KeptByUnit } from "../engine/engine.ts";
import type { Choice } from "../generation/choice.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import { KEPT_FIELD, keptByHeads } from "../generation/kept-tokens.ts";
import type { ServedModel } from "../generation/served-model.ts";
import { readFields } from "./json-body.ts";
import type { Call } from "./respond.ts";

const keptFields = z.object({ [KEPT_FIELD]: z.boolean().optional() });

function toKeptTokens({ config, text }: ServedModel, prompt: readonly number[], kept: KeptByUnit[] | undefined) {
  const stream = text.tokenizer.stream([], false);
  const tokens = prompt.map((token) => stream.push(token));
  tokens[tokens.length - 1] += stream.flush();
  const heads = keptByHeads(config, prompt.length, kept);
  return { tokens, heads: heads.map(({ layer, cacheHeads, ranges }) => ({ layer, cache_heads: cacheHeads, ranges })) };
}

/** If the body asks for it, adds `kept_tokens` to a plain reply, or to the chunk that ends a streamed one. */
export function withKeptTokens(model: ServedModel, body: unknown, call: Call): Call {
  if (!readFields(keptFields, body)[KEPT_FIELD]) return call;
  const { request, format } = call;
  if (request.prompts.length > 1 || (request.n ?? 1) > 1) {
    throw new InvalidRequestError(`${KEPT_FIELD} needs one prompt, and n of 1.`, KEPT_FIELD);
  }
  // The engine reports when it ends a reply itself, and it knows nothing of text.
  if (request.stop?.length) {
    throw new InvalidRequestError(`${KEPT_FIELD} cannot be used with stop strings. Use stop_token_ids.`, KEPT_FIELD);
  }

  let prompt: readonly number[] = [];
  let kept: KeptByUnit[] | undefined;
  const content = (choices: Choice[]) => {
    const [choice] = choices;
    prompt = choice.promptTokens ?? prompt;
    kept ??= choice.kept;
    return { ...format.content(choices), kept_tokens: choice.finish && toKeptTokens(model, prompt, kept) };
  };
  return { ...call, request: { ...request, reportKept: true }, format: { ...format, content } };
}
