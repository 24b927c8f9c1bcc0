import type { Grammar } from "../engine/engine.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { Constraint } from "../generation/request.ts";
import type { Tokenizer } from "../text/text-model.ts";
import { GrammarPool } from "./grammar-pool.ts";
import { EngineFailure } from "./grammar-thread.ts";
import { ConstraintError } from "./notation/rules.ts";
import { grammarSource } from "./notation/source.ts";
import { tokenTableOf } from "./token-table.ts";

/** Made by a model's first constrained request. */
const pools = new WeakMap<Tokenizer, Promise<GrammarPool>>();

export async function compileConstraint(
  constraint: Constraint,
  param: string,
  tokenizer: Tokenizer,
  vocabularySize: number,
): Promise<Grammar> {
  try {
    const source = grammarSource(constraint);
    const pool =
      pools.get(tokenizer) ?? tokenTableOf(tokenizer, vocabularySize).then((table) => new GrammarPool(table));
    pools.set(tokenizer, pool);
    return await (await pool).compile(source);
  } catch (error) {
    if (error instanceof ConstraintError) throw new InvalidRequestError(`${param} ${error.message}.`, param);
    if (error instanceof EngineFailure)
      throw new InvalidRequestError(`${param} could not be compiled: ${error.message}.`, param);
    throw error;
  }
}
