import { messageOf } from "../../common/errors.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import type { Constraint, ConstraintShape } from "../generation/request.ts";
import { isJsonObject, type JsonObject } from "./json-body.ts";

export interface ConstraintFields {
  response_format?: JsonObject;
  structured_outputs?: JsonObject;
  guided_json?: unknown;
  guided_regex?: unknown;
  guided_choice?: unknown;
}

function refuse(param: string, complaint: string): never {
  throw new InvalidRequestError(`${param} ${complaint}.`, param.split(".")[0]);
}

type Reader = (value: unknown, param: string) => ConstraintShape | undefined;

const json: Reader = (value, param) => {
  if (isJsonObject(value)) return { kind: "json", schema: value };
  if (typeof value !== "string") return refuse(param, "must be a JSON Schema, as an object or as text");
  try {
    return { kind: "json", schema: JSON.parse(value) };
  } catch (error) {
    return refuse(param, `is not valid JSON: ${messageOf(error)}`);
  }
};

const regex: Reader = (value, param) =>
  typeof value === "string" ? { kind: "regex", pattern: value } : refuse(param, "must be a string");

const choice: Reader = (value, param) =>
  Array.isArray(value) && value.every((item) => typeof item === "string")
    ? { kind: "choice", choices: value }
    : refuse(param, "must be a list of strings");

const object: Reader = (value, param) => (value === true ? { kind: "object" } : refuse(param, "must be true or false"));

const responseFormat: Reader = (value, param) => {
  const { type, json_schema: wrapper, schema } = value as JsonObject;
  if (type === "text") return undefined;
  // llama.cpp's clients put a schema here.
  if (type === "json_object") return schema ? json(schema, `${param}.schema`) : { kind: "object" };
  if (type !== "json_schema") return refuse(`${param}.type`, "must be text, json_object or json_schema");
  return json(isJsonObject(wrapper) ? wrapper.schema : undefined, `${param}.json_schema.schema`);
};

/** Output is always on one line and has no undeclared properties, so these ask for nothing more. */
const ALWAYS_ON = ["disable_any_whitespace", "disable_additional_properties", "disable_fallback"];
const STRUCTURED = new Map(Object.entries({ json, regex, choice, json_object: object }));

/** OpenAI's `response_format`, vLLM's `structured_outputs` or one of its older `guided_` fields. */
export function constraintOf(fields: ConstraintFields): Constraint | undefined {
  const asked: [param: string, value: unknown, Reader][] = [
    ["response_format", fields.response_format, responseFormat],
    ["guided_json", fields.guided_json, json],
    ["guided_regex", fields.guided_regex, regex],
    ["guided_choice", fields.guided_choice, choice],
  ];
  for (const [name, value] of Object.entries(fields.structured_outputs ?? {})) {
    if (value === null || value === false || ALWAYS_ON.includes(name) || name.startsWith("_")) continue;
    const param = `structured_outputs.${name.slice(0, 100)}`;
    asked.push([
      param,
      value,
      STRUCTURED.get(name) ?? refuse(param, "is not supported. Use json, json_object, regex or choice"),
    ]);
  }
  const found = asked.flatMap(([param, value, read]) => {
    const shape = value === undefined ? undefined : read(value, param);
    return shape ? [{ shape, param }] : [];
  });
  if (found.length > 1) refuse(found[1].param, `cannot be used together with ${found[0].param}`);
  return found[0] && { ...found[0].shape, param: found[0].param.split(".")[0] };
}
