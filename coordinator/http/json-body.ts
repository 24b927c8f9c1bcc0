import type { z } from "zod";
import { messageOf } from "../../common/errors.ts";
import { decodeText } from "../../common/text-file.ts";
import { InvalidRequestError } from "../generation/errors.ts";
import { checkNesting } from "./json-nesting.ts";

export type JsonObject = Record<string, unknown>;

export function isJsonObject(value: unknown): value is JsonObject {
  return typeof value === "object" && value !== null && !Array.isArray(value);
}

/** Drops the fields that are null, and makes an integer `seed` a bigint. */
export function parseJsonBody(bytes: Buffer): unknown {
  let text: string;
  let body: unknown;
  try {
    text = decodeText(bytes, "it");
    checkNesting(text);
    body = JSON.parse(text);
  } catch (error) {
    if (error instanceof InvalidRequestError) throw error;
    throw new InvalidRequestError(`The request body is not valid JSON: ${messageOf(error)}`);
  }
  if (!isJsonObject(body)) return body;
  for (const name in body) if (body[name] === null) delete body[name];
  if (Number.isInteger(body.seed)) body.seed = exactSeed(body.seed as number, text);
  return body;
}

/**
 * JSON.parse rounds integers past 2^53, so such a seed is quoted and read again. The pattern cannot match inside a
 * string, where the quote after `seed` would be escaped.
 */
function exactSeed(rounded: number, text: string): bigint {
  if (Number.isSafeInteger(rounded)) return BigInt(rounded);
  return BigInt(JSON.parse(text.replace(/("seed"\s*:\s*)(-?\d+)(?=\s*[,}])/g, '$1"$2"')).seed);
}

/** Checks the types of the fields that `schema` knows, and ignores the rest. */
export function readFields<Schema extends z.ZodType>(schema: Schema, body: unknown): z.output<Schema> {
  if (!isJsonObject(body)) throw new InvalidRequestError("The request body must be a JSON object.");
  const result = schema.safeParse(body, { error: wording });
  if (result.success) return result.data;
  const [{ path, message }] = result.error.issues;
  const field = path.map((key, depth) => (typeof key === "number" ? `[${key}]` : `${depth ? "." : ""}${String(key)}`));
  throw new InvalidRequestError(`${field.join("")} ${message}.`, String(path[0]));
}

const typeNames: Record<string, string> = {
  array: "a list",
  boolean: "true or false",
  number: "a finite number",
  object: "an object",
  string: "a string",
};

function wording(issue: z.core.$ZodRawIssue): string {
  if (issue.input === undefined) return "is required";
  return issue.code === "invalid_type" ? `must be ${typeNames[issue.expected] ?? issue.expected}` : "is not valid";
}
