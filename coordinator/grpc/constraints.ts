import { messageOf } from "../../common/errors.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { Constraint } from "../generation/request.ts";

/** The one-of that our contract and both of vLLM's spellings have. */
interface ConstraintFields {
  json?: string | null;
  regex?: string | null;
  choice?: { choices: string[] } | null;
  jsonObject?: boolean | null;
}

/** `param` names the message that holds the fields. */
export function toConstraint(fields: ConstraintFields | null, param: string): Constraint | undefined {
  const { json, regex, choice, jsonObject } = fields ?? {};
  if (typeof json === "string") return { kind: "json", schema: parseSchema(json, param), param: `${param}.json` };
  if (typeof regex === "string") return { kind: "regex", pattern: regex, param: `${param}.regex` };
  if (choice) return { kind: "choice", choices: choice.choices, param: `${param}.choice` };
  return jsonObject ? { kind: "object", param: `${param}.json_object` } : undefined;
}

function parseSchema(text: string, param: string): unknown {
  try {
    return JSON.parse(text);
  } catch (error) {
    throw new InvalidRequestError(`${param}.json is not valid JSON: ${messageOf(error)}`, `${param}.json`);
  }
}
