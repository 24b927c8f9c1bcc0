// Between the objects of messages.d.ts and protobuf. It walks the contract, so a new field needs no code here.
import { join } from "node:path";
import { inspect } from "node:util";
import protobuf from "protobufjs";
import { packageRoot } from "../common/package-root.js";
import { InvalidRequestError } from "./errors.js";

/** @import { Field, Service, Type } from "protobufjs" */
/** @typedef {{ wording: string, allows(value: any): boolean }} Rule */

const CONTRACT = join(packageRoot, "proto", "headshard", "v1", "inference.proto");
const SERVICE = "headshard.v1.InferenceService";

/** @type {(low: bigint, high: bigint) => Rule} */
const integer = (low, high) => ({
  wording: `an integer from ${low} to ${high}`,
  allows: (value) => (Number.isSafeInteger(value) || typeof value === "bigint") && value >= low && value <= high,
});

/** @type {Record<string, Rule>} */
const RULES = {
  string: { wording: "a string", allows: (value) => typeof value === "string" },
  bool: { wording: "true or false", allows: (value) => typeof value === "boolean" },
  double: { wording: "a number", allows: (value) => typeof value === "number" },
  uint32: integer(0n, 2n ** 32n - 1n),
  int32: integer(-(2n ** 31n), 2n ** 31n - 1n),
  int64: integer(-(2n ** 63n), 2n ** 63n - 1n),
  list: { wording: "an array", allows: Array.isArray },
  object: { wording: "a plain object", allows: (value) => Object.prototype.toString.call(value) === "[object Object]" },
};

/** @type {Service | undefined} */
let service;

/** @param {string} message */
const invalid = (message) => new InvalidRequestError(message, "INVALID_ARGUMENT");

/** @type {(value: unknown, kind: string, path: string) => void} */
function check(value, kind, path) {
  if (RULES[kind].allows(value)) return;
  throw invalid(`${path} must be ${RULES[kind].wording}, not ${inspect(value, { depth: -1, maxStringLength: 40 })}.`);
}

/**
 * Protobuf would drop a misspelt field, wrap -1 around and round 1.5, all without a word.
 * @type {(type: Type, given: any, path: string) => object}
 */
function toMessage(type, given, path) {
  check(given, "object", path);
  const present = Object.entries(given).filter(([, value]) => value !== undefined && value !== null);
  for (const { oneof } of type.oneofsArray) {
    if (present.filter(([name]) => oneof.includes(name)).length < 2) continue;
    throw invalid(`${path} may have only one of ${oneof.join(", ")}.`);
  }
  const fields = present.map(([name, value]) => {
    if (!Object.hasOwn(type.fields, name)) throw invalid(`${path} has no field ${JSON.stringify(name)}.`);
    return [name, toField(type.fields[name], value, `${path}.${name}`)];
  });
  return Object.fromEntries(fields);
}

/** @type {(field: Field, given: any, path: string) => unknown} */
function toField(field, given, path) {
  if (field.repeated) {
    check(given, "list", path);
    return Array.from(given, (item, index) => toValue(field, item, `${path}[${index}]`));
  }
  if (!(field instanceof protobuf.MapField)) return toValue(field, given, path);
  check(given, "object", path);
  const entries = Object.entries(given).map(([key, item]) => {
    check(/^\d+$/.test(key) ? Number(key) : key, field.keyType, `A key of ${path}`);
    return [key, toValue(field, item, `${path}[${key}]`)];
  });
  return Object.fromEntries(entries);
}

/** @type {(field: Field, given: unknown, path: string) => unknown} */
function toValue({ type, resolvedType }, given, path) {
  if (resolvedType instanceof protobuf.Type) return toMessage(resolvedType, given, path);
  check(given, type, path);
  return typeof given === "bigint" ? String(given) : given;
}

/** @type {(type: Type, message: any) => any} */
function fromMessage(type, message) {
  /** @type {Record<string, unknown>} */
  const result = {};
  for (const field of type.fieldsArray) {
    const value = message[field.name];
    // Optional fields are one-ofs too.
    if (field.partOf && !Object.hasOwn(message, field.name)) continue;
    const read = field.repeated ? Array.from(value, (item) => fromValue(field, item)) : fromValue(field, value);
    if (read !== undefined) result[field.name] = read;
  }
  return result;
}

/** @type {(field: Field, value: any) => unknown} */
function fromValue({ long, map, resolvedType }, value) {
  if (map) return { ...value };
  if (long) return value.toNumber();
  if (resolvedType instanceof protobuf.Type) return value ? fromMessage(resolvedType, value) : undefined;
  if (!resolvedType) return value;
  const names = resolvedType.valuesById;
  const prefix = names[0].replace(/UNSPECIFIED$/, "");
  return value === 0 ? undefined : names[value]?.slice(prefix.length).toLowerCase();
}

/**
 * All that gRPC needs to make a call. A request that does not fit the contract is refused here.
 * @param {string} method
 * @param {unknown} request
 * @returns {[path: string, encode: (bytes: Buffer) => Buffer, decode: (bytes: Buffer) => any, request: Buffer]}
 */
export function prepareCall(method, request) {
  service ??= protobuf.loadSync(CONTRACT).resolveAll().lookupService(SERVICE);
  const { requestType, responseType } = service.methods[method];
  const [input, output] = [service.lookupType(requestType), service.lookupType(responseType)];
  const bytes = Buffer.from(input.encode(input.fromObject(toMessage(input, request, "request"))).finish());
  return [`/${SERVICE}/${method}`, (same) => same, (reply) => fromMessage(output, output.decode(reply)), bytes];
}
