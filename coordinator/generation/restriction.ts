import { emptyTokenSet, fullTokenSet, setToken } from "../../common/token-set.ts";
import type { Restriction } from "../engine/engine.ts";
import { InvalidRequestError } from "./errors.ts";
import { checkTokenIds } from "./prompt.ts";
import type { GenerationRequest } from "./request.ts";
import type { ServedModel } from "./served-model.ts";

function checkMinTokens({ minTokens = 0, maxTokens = Infinity }: GenerationRequest): number {
  if (!Number.isInteger(minTokens) || minTokens < 0) {
    throw new InvalidRequestError(`min_tokens must be a whole number from 0, not ${minTokens}.`, "min_tokens");
  }
  if (minTokens <= maxTokens) return minTokens;
  throw new InvalidRequestError(
    `min_tokens is ${minTokens}, more than max_tokens, which is ${maxTokens}.`,
    "min_tokens",
  );
}

function allowedSet(model: ServedModel, ids: readonly number[]) {
  const param = "allowed_token_ids";
  if (ids.length === 0) throw new InvalidRequestError(`${param} must not be empty.`, param);
  checkTokenIds(model, ids, param);
  const set = emptyTokenSet(model.config.vocabularySize);
  for (const token of ids) setToken(set, token, true);
  return set;
}

/** Nothing, if any token may be drawn at any time. Compiles the request's constraint, or finds it compiled. */
export async function resolveRestriction(
  model: ServedModel,
  request: GenerationRequest,
): Promise<Restriction | undefined> {
  const { allowedTokenIds, constraint } = request;
  const { vocabularySize } = model.config;
  const minTokens = checkMinTokens(request);
  if (!allowedTokenIds && !constraint && minTokens === 0) return undefined;
  const listed = allowedTokenIds && allowedSet(model, allowedTokenIds);
  const restriction = { minTokens, allowed: listed ?? fullTokenSet(vocabularySize), allowsAll: !listed };
  if (!constraint) return restriction;

  const { param = "structured_outputs", afterToken } = constraint;
  const { tokenizer } = model.text;
  if (tokenizer.endTokens.length === 0 && !request.stopTokenIds?.length) {
    throw new InvalidRequestError(`${param} needs stop_token_ids, since this model names no end token.`, param);
  }
  const { compileConstraint } = await import("../grammar/compile.ts");
  return { ...restriction, afterToken, grammar: await compileConstraint(constraint, param, tokenizer, vocabularySize) };
}
