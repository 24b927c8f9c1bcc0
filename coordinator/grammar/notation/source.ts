import { limits } from "../../generation/limits.ts";
import type { ConstraintShape } from "../../generation/request.ts";
import { literal } from "./alphabet.ts";
import { wholePattern } from "./pattern.ts";
import { ConstraintError, type GrammarSource, Rules } from "./rules.ts";
import { SchemaNode } from "./schema-node.ts";
import { SchemaRules } from "./schema-rules.ts";
import { textRule } from "./text-rules.ts";

function checkSize(value: unknown): void {
  const bytes = Buffer.byteLength(JSON.stringify(value) ?? "");
  if (bytes > limits.constraintBytes)
    throw new ConstraintError(`has ${bytes} bytes; the limit is ${limits.constraintBytes}`);
}

function rootRule(rules: Rules, shape: ConstraintShape): string {
  if (shape.kind === "regex") return textRule(rules, wholePattern(shape.pattern));
  if (shape.kind === "choice") {
    checkSize(shape.choices);
    if (shape.choices.length === 0) throw new ConstraintError("must have at least one choice");
    if (shape.choices.some((choice) => /\p{Surrogate}/u.test(choice)))
      throw new ConstraintError("must not hold a lone surrogate");
    return rules.define([...new Set(shape.choices)].map(literal));
  }
  const schema = shape.kind === "object" ? { type: "object" } : shape.schema;
  checkSize(schema);
  return new SchemaRules(rules).value([new SchemaNode(schema)]);
}

/** Throws a ConstraintError that says what cannot be enforced. The limits keep this quick enough for the event loop. */
export function grammarSource(shape: ConstraintShape): GrammarSource {
  const rules = new Rules();
  try {
    return rules.finish(rootRule(rules, shape));
  } catch (error) {
    throw error instanceof RangeError ? new ConstraintError("is nested too deeply") : error;
  }
}
